"""From features to named states. Features that vary independently get regions of their own."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import combinations

from monitor.language.values import Value
from monitor.learning.evidence.index import NO_KEY
from monitor.learning.evidence.steps import Instance, Move, Step
from monitor.learning.fields import EXISTS, Fields, Path
from monitor.learning.rules.draft import State
from monitor.learning.rules.features import UNREAD, Feature, Sighting
from monitor.learning.rules.replies import Outcomes
from monitor.learning.words import identifier, is_verb, is_word, state_after, unique, words_of

MIN_INSTANCES = 2
MAX_STATES = 40
Values = tuple[Value, ...]
_KEPT_NAMES = ("any", "absent", "present")


@dataclass(eq=False)
class Region:
    """Tells which of its states an instance is in."""

    features: list[Feature]
    root: Feature
    absent: State
    by_values: dict[Values, State] = field(default_factory=dict)

    @property
    def states(self) -> list[State]:
        return list(dict.fromkeys(self.by_values.values()))

    def values_in(self, fields: Fields) -> Values:
        return tuple(feature.value_in(fields) for feature in self.features)

    def has_read(self, fields: Fields) -> bool:
        exists = self.root.value_in(fields)
        return exists is False or (exists is True and UNREAD not in self.values_in(fields))

    def state_of(self, fields: Fields) -> State | None:
        """None if it was not read, or is one that too few instances were seen in."""
        exists = self.root.value_in(fields)
        if exists is False:
            return self.absent
        return self.by_values.get(self.values_in(fields)) if exists is True else None


@dataclass
class Chart:
    """The states of one entity."""

    top: Region
    regions: list[Region]
    """Those inside the one state of `top`. There are none, or several."""
    is_machine: bool = True
    """An entity that is only there or not there needs none."""

    def region_changed_by(self, steps: Iterable[Step | Move]) -> Region | None:
        changed = {path for step in steps for path in step.changed}
        if self.top.root.path in changed:
            return self.top
        return next(
            (each for each in self.regions or [self.top] if any(f.path in changed for f in each.features)), None
        )


def chart_of(
    features: list[Feature], root: str, sightings: list[Sighting], routes: Mapping[str, Outcomes], moves: list[Move]
) -> Chart:
    exists = Feature((root, EXISTS))
    absent = State("absent", exists.condition(False))
    groups = _independent_groups(features, exists, sightings, routes, moves)
    taken = set(_KEPT_NAMES)
    regions = [_region(Region(group, exists, absent), sightings, routes, taken) for group in groups]
    if any(
        exists.path in step.changed and not step.after[exists.path]
        for each in routes.values()
        for step in each.accepted
    ):
        absent.name = unique("deleted", taken)
    if len(regions) == 1:
        return Chart(regions[0], [])
    present = State("present", exists.condition(True), len({instance for instance, _ in sightings}))
    for region in regions:
        present.regions[unique(f"by_{identifier(region.features[0].name)}", present.regions)] = region.states
    return Chart(Region([], exists, absent, {(): present}), regions)


def chart_of_existence(root: str, sightings: list[Sighting], is_machine: bool) -> Chart:
    exists = Feature((root, EXISTS))
    present = State("present", exists.condition(True), len({instance for instance, _ in sightings}))
    return Chart(Region([], exists, State("absent", exists.condition(False)), {(): present}), [], is_machine)


def _independent_groups(
    features: list[Feature], root: Feature, sightings: list[Sighting], routes: Mapping[str, Outcomes], moves: list[Move]
) -> list[list[Feature]]:
    """Two groups are one if a route changes both, or if some pair of their values was never seen."""
    changed = _changed_together(root, routes, moves)
    distinct = list({tuple(each.value_in(state) for each in features): state for _, state in sightings}.values())
    groups = [[feature] for feature in features]
    while pair := next((each for each in combinations(groups, 2) if _are_tied(*each, changed, distinct)), None):
        joined = [each for each in features if each in pair[0] or each in pair[1]]
        groups = [joined if group is pair[0] else group for group in groups if group is not pair[1]]
    return groups


def _changed_together(root: Feature, routes: Mapping[str, Outcomes], moves: list[Move]) -> list[set[Path]]:
    """By each route, and by each move of the service's own. Creations and deletions change everything, so not those."""
    changes: list[list[Step] | list[Move]] = [each.accepted for each in routes.values()]
    changes += [[move] for move in moves]
    return [{path for each in group if root.path not in each.changed for path in each.changed} for group in changes]


def _are_tied(one: list[Feature], other: list[Feature], changed: list[set[Path]], states: list[Fields]) -> bool:
    if any(all(any(each.path in paths for each in group) for group in (one, other)) for paths in changed):
        return True
    pairs = {tuple(tuple(each.value_in(state) for each in group) for group in (one, other)) for state in states}
    pairs = {(first, second) for first, second in pairs if UNREAD not in first + second}
    return len(pairs) < len({first for first, _ in pairs}) * len({second for _, second in pairs})


def _region(region: Region, sightings: list[Sighting], routes: Mapping[str, Outcomes], taken: set[str]) -> Region:
    instances: dict[Values, set[Instance]] = defaultdict(set)
    for instance, fields in sightings:
        if region.has_read(fields):
            instances[region.values_in(fields)].add(instance)
    common = [
        values for values, seen in instances.items() if len(seen) >= MIN_INSTANCES or next(iter(seen))[-1] == NO_KEY
    ]
    common = sorted(common, key=lambda values: -len(instances[values]))[:MAX_STATES]
    by_name: dict[str, list[Values]] = defaultdict(list)
    for values in sorted(common, key=list(instances).index):
        by_name[_name_of(values, region, routes)].append(values)
    for name, group in by_name.items():
        shared = _shared(group)
        is_one_state = _excludes_others(shared, group, list(instances)) and _behave_alike(group, region, routes)
        for members in [group] if is_one_state else [[values] for values in group]:
            own_name = name if is_one_state else _qualified(name, members[0], shared, region)
            count = len(set().union(*(instances[values] for values in members)))
            state = State(
                unique(own_name, taken), _invariant(_without_implied(_shared(members), instances), region), count
            )
            taken.add(state.name)
            region.by_values |= dict.fromkeys(members, state)
    return region


def _shared(group: list[Values]) -> dict[int, Value]:
    """By the index of the feature."""
    return {index: value for index, value in enumerate(group[0]) if all(each[index] == value for each in group)}


def _excludes_others(shared: dict[int, Value], group: list[Values], every: list[Values]) -> bool:
    others = (values for values in every if values not in group)
    return not any(all(values[index] == value for index, value in shared.items()) for values in others)


def _behave_alike(group: list[Values], region: Region, routes: Mapping[str, Outcomes]) -> bool:
    """No call is accepted in one and only refused in another."""
    for outcomes in routes.values():
        accepted_in = {region.values_in(step.before) for step in outcomes.accepted}.intersection(group)
        refused_in = {region.values_in(step.before) for step in outcomes.refused}.intersection(group)
        if accepted_in and refused_in - accepted_in:
            return False
    return True


def _without_implied(shared: dict[int, Value], every: Iterable[Values]) -> dict[int, Value]:
    """A booking without a payment has never had a confirmation of one, so that need not be said."""
    kept = dict(shared)
    for index in reversed([index for index, value in shared.items() if value is False]):
        others = (other for other, value in kept.items() if value is False and other != index)
        if any(all(not values[index] for values in every if values[other] is False) for other in others):
            del kept[index]
    return kept


def _invariant(shared: dict[int, Value], region: Region) -> str:
    """A field with a value says that its resource exists, and a resource that does not exist has no fields."""
    facts = {region.features[index]: value for index, value in shared.items()}
    shown = {each.path[0] for each, value in facts.items() if value and not each.is_existence}
    missing = {each.path[0] for each, value in facts.items() if each.is_existence and not value}
    conditions = [] if region.root.path[0] in shown else [region.root.condition(True)]
    for feature, value in facts.items():
        if feature.path[0] not in (shown if feature.is_existence else missing):
            conditions.append(feature.condition(value))
    return " and ".join(conditions)


def _name_of(values: Values, region: Region, routes: Mapping[str, Outcomes]) -> str:
    """The service's own word if it has one. Otherwise, what the call that leads here did."""
    first = region.features[0]
    if is_word(values[0]):
        return identifier(str(values[0]))
    if len(values) == 1 and not first.is_existence:
        return _qualifier(first, values[0])
    if not any(values):
        return "created" if len(values) > 1 else _qualifier(first, False)
    route, gained = _commonest_way_into(values, region, routes)
    if is_verb(route) and not route.startswith(("create", "update", "add", "set")) and not gained:
        return state_after(words_of(route)[0])
    present = [each for each, value in zip(region.features, values, strict=True) if value]
    return _qualifier((gained or present)[-1], True)


def _commonest_way_into(
    values: Values, region: Region, routes: Mapping[str, Outcomes]
) -> tuple[str, tuple[Feature, ...]]:
    """The route's name, and the features that it brings about."""
    ways_in = Counter(
        (name, tuple(each for each in region.features if each.path in step.changed and each.value_in(step.after)))
        for name, outcomes in routes.items()
        for step in outcomes.accepted
        if region.values_in(step.after) == values and region.values_in(step.before) != values
    )
    return ways_in.most_common(1)[0][0] if ways_in else ("", ())


def _qualifier(feature: Feature, value: Value) -> str:
    name = identifier(feature.name).removeprefix("is_").removesuffix("_at").removesuffix("_on")
    if isinstance(value, str):
        return identifier(value)
    if feature.is_existence or (feature.by_presence and not name.endswith("ed")):
        return state_after(name) if value else f"not_{state_after(name)}".replace("not_has_", "no_")
    return name if value else f"not_{name}"


def _qualified(name: str, values: Values, shared: dict[int, Value], region: Region) -> str:
    """Of two states that the service calls `canceled`, the one with a refund is `canceled_refunded`."""
    own = [(region.features[index], value) for index, value in enumerate(values) if index not in shared and value]
    own.sort(key=lambda pair: not isinstance(pair[1], str))
    return f"{name}_{_qualifier(*own[0])}" if own else name
