"""Which parts of an instance tell its states apart?

A sub-resource that comes and goes does, as does a field called `status`, and a flag that the service sets. Any other
field is data, unless the service refuses calls by it.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from monitor.language.values import Value
from monitor.learning.evidence.steps import Instance, Move, Step
from monitor.learning.fields import EXISTS, REQUEST, Fields, Path, literal, spelled
from monitor.learning.rules.replies import Outcomes
from monitor.learning.rules.support import FEW, FEW_INSTANCES, instances_in, suggests
from monitor.learning.words import is_word, names_state

MAX_VALUES = 20
MAX_FEATURES = 10
MAX_DEPTH = 3
UNREAD = "\0unread"


@dataclass(frozen=True)
class Feature:
    path: Path
    by_presence: bool = False
    """Only whether the field has a value counts, as with `deleted_at`."""

    @property
    def is_existence(self) -> bool:
        return self.path[-1] == EXISTS

    @property
    def name(self) -> str:
        return self.path[0] if self.is_existence else self.path[-1]

    def value_in(self, state: Fields) -> Value:
        exists = state.get((self.path[0], EXISTS))
        if exists is None:
            return UNREAD
        value = state.get(self.path)
        if self.by_presence:
            return value is not None if exists else None
        return repr(value) if isinstance(value, list) else value

    def condition(self, value: Value) -> str:
        field = spelled(self.path)
        if self.by_presence or value is None:
            return f"has({field})" if value else f"not has({field})"
        if isinstance(value, bool):
            return field if value else f"not {field}"
        return f"{field} == {literal(value)}"


Sighting = tuple[Instance, Fields]


def features_of(
    sightings: list[Sighting], changes: list[Step | Move], routes: list[Outcomes], enums: Collection[Path], root: str
) -> list[Feature]:
    """The sightings are of instances that exist. The first feature is the one that names the states."""
    values = _values_by_field(sightings)
    changers = _changes_by_field(changes)
    sure, possible = [], []
    for path, instances_by_value in values.items():
        feature, changed_by = Feature(path), changers.get(path, [])
        if path == (root, EXISTS) or not _has_few_values(instances_by_value):
            continue
        if feature.is_existence:
            sure += [feature] if changed_by else []
        elif _is_set_by_service(feature, changed_by, instances_by_value, sightings, enums):
            sure.append(feature)
        elif changed_by and _are_common(instances_by_value):
            possible.append(feature)
    possible += _presence_features(changers)
    features = _without_redundant(sorted(sure, key=lambda each: _rank(each, root)), sightings)
    for feature in possible:
        known = [Feature((root, EXISTS)), *features]
        asked = (*REQUEST, feature.name)
        if _refusals_explained([*known, feature], routes, asked) >= _refusals_explained(known, routes, asked) + FEW:
            features.append(feature)
    return sorted(features[:MAX_FEATURES], key=lambda each: _rank(each, root))


def _rank(feature: Feature, root: str) -> tuple[bool, bool, bool, int, Path]:
    return (
        not names_state(feature.name),
        feature.path[0] != root,
        not feature.is_existence,
        len(feature.path),
        feature.path,
    )


def _values_by_field(sightings: list[Sighting]) -> dict[Path, dict[Value, set[Instance]]]:
    """Of the fields that hold only words and booleans."""
    found: dict[Path, dict[Value, set[Instance]]] = defaultdict(lambda: defaultdict(set))
    others: set[Path] = set()
    for instance, state in sightings:
        for path, value in state.items():
            if path in others:
                continue
            if len(path) <= MAX_DEPTH and (isinstance(value, bool) or is_word(value)):
                found[path][value].add(instance)
            else:
                others.add(path)
    return {path: values for path, values in found.items() if path not in others}


def _changes_by_field(changes: list[Step | Move]) -> dict[Path, list[Step | Move]]:
    """A field that comes or goes with its resource has not changed."""
    found: dict[Path, list[Step | Move]] = defaultdict(list)
    for change in changes:
        for path in change.changed:
            if path[-1] == EXISTS or (path[0], EXISTS) not in change.changed:
                found[path].append(change)
    return found


def _has_few_values(instances_by_value: Mapping[Value, set[Instance]]) -> bool:
    return 2 <= len(instances_by_value) <= MAX_VALUES


def _are_common(instances_by_value: Mapping[Value, set[Instance]]) -> bool:
    """A value that only a few instances have may be somebody's data."""
    return all(isinstance(value, bool) or len(instances) >= FEW for value, instances in instances_by_value.items())


def _is_set_by_service(
    feature: Feature,
    changed_by: list[Step | Move],
    instances_by_value: Mapping[Value, set[Instance]],
    sightings: list[Sighting],
    enums: Collection[Path],
) -> bool:
    path = feature.path
    is_flag = all(isinstance(value, bool) for value in instances_by_value)
    if not (is_flag or names_state(feature.name) or path in enums):
        return False
    is_optional = any(state.get((path[0], EXISTS)) and path not in state for _, state in sightings)
    if is_optional and (len(path) > 2 or not names_state(feature.name)):
        return False  # it may belong to something that is embedded, such as the last charge of a payment
    by_service = [each for each in changed_by if isinstance(each, Move) or not _is_echo(each, path)]
    return instances_in(by_service) >= 2


def _is_echo(step: Step, path: Path) -> bool:
    """Whether the request held the new value. One of two booleans does so by chance, unless it has the same name."""
    value = str(step.after.get(path)).lower()
    sent = (item for item in step.given.items() if item[0][:2] == REQUEST and str(item[1]).lower() == value)
    return any(not isinstance(step.after.get(path), bool) or name[-1] == path[-1] for name, _ in sent)


def _presence_features(changers: Mapping[Path, list[Step | Move]]) -> Iterator[Feature]:
    for path, changes in changers.items():
        comes_or_goes = [each for each in changes if (path in each.before) != (path in each.after)]
        if len(path) == 2 and path[-1] != EXISTS and instances_in(comes_or_goes) >= FEW_INSTANCES:
            yield Feature(path, by_presence=True)


def _without_redundant(features: list[Feature], sightings: list[Sighting]) -> list[Feature]:
    """`paid`, beside a `status` of the same resource that says as much."""
    kept: list[Feature] = []
    for feature in features:
        siblings = [each for each in kept if each.path[0] == feature.path[0] and not each.is_existence]
        combinations = {
            (tuple(each.value_in(state) for each in siblings), feature.value_in(state)) for _, state in sightings
        }
        if not siblings or feature.is_existence or len(combinations) > len({known for known, _ in combinations}):
            kept.append(feature)
    return kept


def _refusals_explained(features: list[Feature], routes: list[Outcomes], asked: Path) -> int:
    """Those in a state in which the call never succeeded. A PATCH is another call for each value that it asks for."""

    def case_of(step: Step) -> object:
        return str(step.given.get(asked)), tuple(each.value_in(step.before) for each in features)

    explained = 0
    for outcomes in routes:
        accepted = set(map(case_of, outcomes.accepted))
        refused: dict[object, list[Step]] = defaultdict(list)
        for step in outcomes.refused:
            refused[case_of(step)].append(step)
        explained += sum(len(steps) for case, steps in refused.items() if case not in accepted and suggests(steps))
    return explained
