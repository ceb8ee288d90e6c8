"""Who else wrote at the same time? Any write whose write set overlaps the read set of a check.

Both sets hold tokens, so that a store can compare them without knowing any contract:

i KEY    an instance
= PATH   a resource: the write's own path, or one that its contract says it changes
^ PATH   all that lies below a path, which a PUT or a DELETE replaces
+ PATH   the content of a collection, which a write directly below it changes
n NAME   an instance that is being created, and whose key is not known yet

Replicas of different releases may share one Redis, so the form of a token must not change.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

from monitor.engine.probing import Observer
from monitor.engine.questions.instance import InstanceKey, key_of
from monitor.language.resource import Resource
from monitor.language.unknown import Unknown
from monitor.model.endpoint import Endpoint
from monitor.model.entities import EntityType
from monitor.model.routing import NormalisedPath, normalised_paths


@dataclass(eq=False, slots=True)
class AccessSet:
    """What one exchange writes, what its checks read, and which locks it needs."""

    writes: set[str] = field(default_factory=set)
    reads: set[str] = field(default_factory=set)
    locks: list[str] = field(default_factory=list)
    """Sorted, so that two writes never wait for each other."""
    reentrant: bool = False
    """It takes a lock that is free, but never waits for one."""
    lagging: bool = False
    """Its effect may show only some time after its reply."""

    def conflicts_with(self, check: "AccessSet") -> bool:
        return self is not check and not self.writes.isdisjoint(check.reads)


def instance_token(key: InstanceKey) -> str:
    return f"i{key.entity}/{key.instance}"


def creation_token(entity: EntityType) -> str:
    return "n" + entity.id


def written_by_path(method: str, path: NormalisedPath) -> set[str]:
    """What any write changes, whether or not a contract describes it."""
    tokens = {"=" + "/".join(path), "+" + "/".join(path[:-1])}
    if method in ("PUT", "DELETE"):
        tokens.add("^" + "/".join(path))
    return tokens


def written_by_contract(endpoint: Endpoint, observer: Observer) -> set[str]:
    """The instances that a checked write names, and the resources that it promises to change."""
    return {*_instance_tokens(endpoint, observer), *_resource_tokens(endpoint.probes.write_set, observer)}


def being_created(endpoint: Endpoint, observer: Observer) -> set[str]:
    """The instances that the call does not name, since only its reply will."""
    return {creation_token(entity) for entity in endpoint.entities if key_of(entity, observer.variables) is None}


def any_creation(endpoint: Endpoint) -> set[str]:
    return set(map(creation_token, endpoint.entities))


def guarded_paths(endpoint: Endpoint, observer: Observer) -> Iterable[str]:
    """A path such as /lock names no instance, but is locked like one if the check reads it both before and after."""
    if endpoint.entities:
        return ()
    probes = endpoint.probes
    return _resource_tokens([resource for resource in probes.before if resource in probes.after_success], observer)


def read_by_checks(endpoint: Endpoint, observer: Observer) -> set[str]:
    tokens = read_by_probes(endpoint.probes.read_set, endpoint.probes.bodies_read, observer)
    tokens.update(_instance_tokens(endpoint, observer))
    return tokens


def read_by_probes(resources: Iterable[Resource], bodies_read: Collection[Resource], observer: Observer) -> set[str]:
    tokens = set()
    for resource in resources:
        path = _path_of(resource, observer)
        if path is None:
            continue
        tokens.add("=" + path)
        if resource in bodies_read:
            tokens.add("+" + path)
        while path:
            path = path.rpartition("/")[0]
            ancestor = "^" + path
            if ancestor in tokens:
                break  # and so are those above it
            tokens.add(ancestor)
    return tokens


def _instance_tokens(endpoint: Endpoint, observer: Observer) -> Iterator[str]:
    for entity in endpoint.entities:
        if key := key_of(entity, observer.variables):
            yield instance_token(key)


def _resource_tokens(resources: Iterable[Resource], observer: Observer) -> Iterator[str]:
    for resource in resources:
        path = _path_of(resource, observer)
        if path is not None:
            yield "=" + path


def _path_of(resource: Resource, observer: Observer) -> str | None:
    """In the normal form that a request's path has."""
    target = observer.target_of(resource)
    if isinstance(target, Unknown):
        return None
    if "%" in target or "?" in target or "//" in target:
        return "/".join(normalised_paths(target.partition("?")[0])[0])
    return target.strip("/")
