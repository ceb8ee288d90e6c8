"""Which writes meet which checks, as tokens that a write touches and a check watches.

i KEY    the same instance
= PATH   the write's path is a resource that the check probes, or its contract says that it changes one
^ PATH   the write replaces or deletes a parent of one
+ PATH   the write is directly below one whose content the check reads, such as an item of a list
n NAME   the write creates an instance whose key is not known yet
"""

from collections.abc import Mapping

from monitor.engine.case import Case
from monitor.engine.looking import Observer
from monitor.language.paths import encode_segment
from monitor.language.resource import Resource
from monitor.model.endpoint import Subject
from monitor.model.routing import spellings
from monitor.store.interface import Claim, Key


def subject_id(subject: Subject) -> str:
    return f"{encode_segment(subject.contract.name)}/{encode_segment(subject.name)}"


def key_of(subject: Subject, variables: Mapping[str, str]) -> Key | None:
    try:
        return Key(subject_id(subject), "/".join([encode_segment(variables[name]) for name in subject.key]))
    except KeyError:
        return None


def instance_token(key: Key) -> str:
    return f"i{key.subject}/{key.instance}"


def path_tokens(method: str, segments: list[str]) -> set[str]:
    path = "/".join(segments)
    tokens = {"=" + path, "+" + "/".join(segments[:-1])}
    if method in ("PUT", "DELETE"):
        tokens.add("^" + path)
    return tokens


def _path(resource: Resource, observer: Observer) -> str | None:
    try:
        target = observer.targets.get(resource) or resource.template.expand(observer.variables)
    except KeyError:
        return None
    return "/".join(spellings(target.partition("?")[0])[0]) if "%" in target or "?" in target else target.strip("/")


def add_writes(claim: Claim, case: Case) -> None:
    """What a checked write touches besides its path, and where it needs its turn."""
    endpoint = case.endpoint
    shared = ["=" + path for resource in endpoint.changes if (path := _path(resource, case.observer)) is not None]
    for subject in endpoint.subjects:
        unborn = "n" + subject_id(subject)
        if key := key_of(subject, case.variables):
            claim.touches.discard(unborn)
            shared.append(instance_token(key))
        elif case.exchange.reply is None:
            claim.touches.add(unborn)
        else:
            claim.touches.discard(unborn)
    claim.touches.update(shared)
    if endpoint.takes_turns and case.exchange.reply is None:
        # A path without an instance, such as /lock, is one all the same if the check reads it before and after.
        guarded = (r for r in endpoint.before if not endpoint.subjects and r in endpoint.after_at_most)
        shared += ["=" + path for resource in guarded if (path := _path(resource, case.observer)) is not None]
        claim.turns = sorted({*claim.turns, *shared})


def watch(claim: Claim, resources: tuple[Resource, ...], bodies: frozenset[object], observer: Observer) -> None:
    watches = claim.watches
    for resource in resources:
        path = _path(resource, observer)
        if path is None:
            continue
        watches.add("=" + path)
        if resource in bodies:
            watches.add("+" + path)
        while path and (parent := "^" + (path := path.rpartition("/")[0])) not in watches:
            watches.add(parent)


def add_watches(claim: Claim, case: Case) -> None:
    endpoint = case.endpoint
    watch(claim, endpoint.watched, endpoint.watched_bodies, case.observer)
    claim.watches.update(instance_token(key) for s in endpoint.subjects if (key := key_of(s, case.variables)))


def watch_creations(claim: Claim, case: Case) -> None:
    """For a call that the service accepted on an instance in no state: it may just have been being created."""
    claim.watches.update("n" + subject_id(subject) for subject in case.endpoint.subjects)
