"""Who else wrote at the same time? Any write whose write set overlaps the read set of a check.

Both sets hold tokens, so that a store can compare them without knowing any contract:

i KEY    an instance
= PATH   a resource: the write's own path, or one that its contract says it changes
^ PATH   all that lies below a path, which a PUT or a DELETE replaces
+ PATH   the content of a collection, which a write directly below it changes
? PATH   whatever a query names at a path, for a write there that names nothing by its own
n NAME   an instance that is being created, and whose key is not known yet
c PATH   whatever a POST that no rule describes may have created below a path
v VALUE  any instance with this key, for a write that no rule describes
t NAME   any instance of a resource or machine, for `touches`
*        anything, for an undescribed write whose body could not be read

A write waits briefly until no check that it would conflict with is pending. For `t` there might always be one, so that
and the other ways to wait use marked copies of the tokens:

@ TOKEN  a write waits for this check only if it was pending when the write came
! TOKEN  while a check waits out `within`, only a write with a precondition waits briefly for it
# TOKEN  a lock that only such a write waits for
~ TOKEN  the write has begun to show, and the rest of it may show later

Replicas of different releases may share one Redis, so the form of a token must not change.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from monitor.engine.probing import Observer
from monitor.engine.questions.instance import InstanceIndex, InstanceKey, key_of
from monitor.engine.questions.scope import SCOPE
from monitor.language.expression import Resources
from monitor.language.paths import canonical, encode_segment
from monitor.language.resource import Item, Resource
from monitor.language.unknown import Unknown
from monitor.model.endpoint import Endpoint
from monitor.model.entities import EntityType
from monitor.model.routing import NormalisedPath, Target, normalised_paths

ANYTHING, VALUE = "*", "v"
HOLD_ONCE, HOLD, LOCK_ON_STATE, SHOWING = "@", "!", "#", "~"


@dataclass(eq=False, slots=True)
class AccessSet:
    """What one exchange writes, what its checks read, and which locks it needs."""

    writes: set[str] = field(default_factory=set)
    reads: set[str] = field(default_factory=set)
    locks: list[str] = field(default_factory=list)
    """Sorted, so that two writes never wait for each other."""
    spare_locks: frozenset[str] = frozenset()
    """Those of them that it takes if they are free, but never waits for."""
    waits_for: frozenset[str] = frozenset()
    """Besides `writes`, the tokens on which it waits for pending checks."""
    waits_once_for: frozenset[str] = frozenset()
    """On these, it waits only for the checks that are pending already."""
    lagging: bool = False
    """Its effect may show only some time after its reply."""
    shows_within: float = 0.0
    """For how long after its end a check may still ask about it."""
    group: str | None = None
    """The token of the instance on which it joins the writes that it overlaps with."""
    group_id: str | None = None
    """Given by the store. A group ends once none of its writes is open, and the next one has another id."""
    last_look: object = None
    """What it leaves to the writes that are waiting for it. The store only passes it on."""
    earlier_look: object = None
    """Given by the store: that of the exchange that it waited for last."""
    takes: Sequence["Take"] = ()
    """The records that it will take next. A store across the network fetches them in the same round trip."""


class Take(NamedTuple):
    """The arguments of `Records.take` to come, with the key of the record that is read right after."""

    key: InstanceKey
    variables: dict[str, str]
    token: str
    due_in: float
    then_peek: InstanceKey


@dataclass(frozen=True, slots=True)
class Inquiry:
    """Asks the store whether another exchange has written to any of these tokens."""

    since_entry: Collection[str] = ()
    recent: Collection[str] = ()
    """For these, a write also counts that ended up to `lookback` seconds before the asker entered."""
    lookback: float = 0.0
    besides_group: bool = False
    """Whether the writes in the asker's own group do not count."""


@dataclass(frozen=True, slots=True)
class Narrowing:
    """What an exchange still holds while its check waits out `within`."""

    locks: list[str]
    pending: frozenset[str]
    writes: set[str]


def marked(mark: str, tokens: Iterable[str]) -> set[str]:
    return {mark + token for token in tokens}


def scoped(tokens: set[str], scope: str | None) -> set[str]:
    """One tenant's /orders/1 is not another's. An instance's token has the scope in its key already."""
    return {f"{token}@{scope}" for token in tokens} if scope else tokens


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


def query_token(path: NormalisedPath) -> str:
    return "?" + "/".join(path)


def created_below(path: NormalisedPath) -> str:
    return "c" + "/".join(path)


def unlisted_creations(resources: Iterable[Resource], observer: Observer) -> set[str]:
    """`POST /orders` may have created /orders/1, and with it /orders/1/lines."""
    paths = (_path_of(resource, observer) for resource in resources)
    segments = (path.split("/") for path in paths if path is not None)
    tokens = {created_below(path[:length]) for path in segments for length in range(1, len(path))}
    return scoped(tokens, observer.variables.get(SCOPE))


def value_tokens(values: Iterable[str]) -> set[str]:
    return {VALUE + canonical(value) for value in values}


def written_by_contract(endpoint: Endpoint, observer: Observer) -> set[str]:
    """The instances that a checked write names, and the resources that it promises to change."""
    tokens = _resource_tokens(observer.with_items(endpoint.access.write_set), observer)
    tokens.update(_instance_tokens(endpoint, observer))
    return tokens


def being_created(endpoint: Endpoint, observer: Observer) -> set[str]:
    """The instances that the call does not name, since only its reply will."""
    return {creation_token(entity) for entity in endpoint.entities if key_of(entity, observer.variables) is None}


def any_creation(endpoint: Endpoint) -> set[str]:
    return set(map(creation_token, endpoint.entities))


def creations_by_others(endpoint: Endpoint) -> set[str]:
    """Of the instances that the call names. One that it creates itself cannot have been created by another."""
    named = (entity for entity in endpoint.entities if endpoint.variables.known_before.issuperset(entity.key))
    return set(map(creation_token, named))


def guarded_paths(endpoint: Endpoint, observer: Observer) -> Iterable[str]:
    """A path such as /lock names no instance, but is locked like one if the check reads it both before and after."""
    if endpoint.entities:
        return ()
    guarded = tuple(resource for resource in endpoint.probes.before if resource in endpoint.probes.after_success)
    return _resource_tokens(observer.with_items(guarded), observer)


def group_token(endpoint: Endpoint, observer: Observer, caller: str) -> str | None:
    """A path without an id may be another resource for each caller, as /me is, so each caller has a group there."""
    if endpoint.entities:
        key = key_of(endpoint.entities[0], observer.variables)
        return instance_token(key) if key else None
    return min((f"{token} {caller}" for token in guarded_paths(endpoint, observer)), default=None)


def read_by_checks(endpoint: Endpoint, observer: Observer) -> set[str]:
    tokens = read_by_probes(endpoint.probes.read_set, endpoint.probes.bodies_read, observer)
    tokens.update(_instance_tokens(endpoint, observer))
    return tokens | keys_read_by_checks(endpoint, observer)


def keys_read_by_checks(endpoint: Endpoint, observer: Observer) -> set[str]:
    tokens = keys_read(endpoint.access.key_variables, observer.variables)
    for item in observer.with_items(endpoint.probes.computed):
        assert isinstance(item, Item)
        last_slot, _ = item.filled[-1]
        tokens |= keys_read([last_slot], item.values_in(observer.variables))
    return tokens


def owners_of_probes(endpoint: Endpoint, observer: Observer, index: InstanceIndex) -> set[str]:
    """A transfer reads /accounts/2, which a write to /accounts/2/freeze/reason changes through its instance."""
    scope = {SCOPE: observer.variables[SCOPE]} if SCOPE in observer.variables else {}
    tokens = set()
    for target in map(observer.target_of, observer.with_items(endpoint.probes.read_set)):
        if isinstance(target, Unknown) or "?" in target:
            continue
        for entity, variables in index.under(Target.of(target)):
            # Only the one whose own resource it is: /shops/1/orders/2 does not change with every order of shop 1.
            is_own = entity.contract is endpoint.contract and _ends_in_key(entity, target)
            if is_own and (key := key_of(entity, {**variables, **scope})):
                tokens.add(instance_token(key))
    return tokens


def _ends_in_key(entity: EntityType, target: str) -> bool:
    return any(len(root.segments) == len(normalised_paths(target)[0]) for root in entity.roots)


def keys_read(names: Iterable[str], variables: Mapping[str, str]) -> set[str]:
    return scoped(value_tokens(variables[name] for name in names if name in variables), variables.get(SCOPE))


def read_by_probes(resources: Resources, bodies_read: Collection[Resource], observer: Observer) -> set[str]:
    tokens = set()
    for resource in observer.with_items(resources):
        path = _path_of(resource, observer)
        if path is None:
            continue
        if resource.template.query_slots:
            tokens.add("?" + path)
            tokens.add("=" + path + _query_of(resource, observer))
        else:
            tokens.add("=" + path)
        if resource.origin in bodies_read:
            tokens.add("+" + path)
        while path:
            path = path.rpartition("/")[0]
            ancestor = "^" + path
            if ancestor in tokens:
                break  # and so are those above it
            tokens.add(ancestor)
    return scoped(tokens, observer.variables.get(SCOPE))


def _instance_tokens(endpoint: Endpoint, observer: Observer) -> Iterator[str]:
    for entity in endpoint.entities:
        if key := key_of(entity, observer.variables):
            yield instance_token(key)


def _resource_tokens(resources: Iterable[Resource], observer: Observer) -> set[str]:
    tokens = set()
    for resource in resources:
        path = _path_of(resource, observer)
        if path is not None:
            tokens.add("=" + path + _query_of(resource, observer))
    return scoped(tokens, observer.variables.get(SCOPE))


def _path_of(resource: Resource, observer: Observer) -> str | None:
    """In the normal form that a request's path has."""
    target = observer.target_of(resource)
    if isinstance(target, Unknown):
        return None
    if "%" in target or "?" in target or "//" in target:
        return "/".join(normalised_paths(target.partition("?")[0])[0])
    return target.strip("/")


def _query_of(resource: Resource, observer: Observer) -> str:
    """Only its variables name the resource: `?id=1&view=full` is the same thing as `?id=1`."""
    if not resource.template.query_slots:
        return ""
    filling = resource.values_in(observer.variables)
    values = sorted(encode_segment(filling[name]) for name in resource.template.query_slots)
    return "?" + "&".join(values)
