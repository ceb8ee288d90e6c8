"""What does a call do to the fields of its instance? It stores a value, adds one, copies one, or leaves one alone."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

from monitor.language.values import Text, Value, is_number
from monitor.learning.evidence.steps import Step
from monitor.learning.fields import ETAG, EXISTS, QUERY, REPLY, REQUEST, Path, label, literal, number_in, spelled
from monitor.learning.rules.claims import Claim, judged, same
from monitor.learning.rules.draft import Clause, Doubt
from monitor.learning.rules.lists import claims_on_lists
from monitor.learning.rules.support import FEW, establishes
from monitor.learning.words import is_masked, is_time, names_id, words_of

MAX_PROMISES = 8
MAX_KEPT = 2
SAMPLE = 40
_CASE_MAY_FOLD = frozenset({"email", "username", "login", "slug", "code", "currency", "country", "host", "domain"})


@dataclass(frozen=True)
class Setting:
    """What is known of the entity, and of the route."""

    told_by_states: Collection[Path]
    moved_by_service: Collection[Path]
    set_by_clients: Collection[Path]
    required: Collection[Path]
    """The fields of the request that a guard needs. A client may leave out any other, though none has yet."""
    is_partial_update: bool
    is_transition: bool


class _Jury:
    """Keeps the first claim about each field that the calls bear out."""

    def __init__(self, accepted: list[Step], setting: Setting) -> None:
        self.kept: dict[Path, tuple[Claim, Clause]] = {}
        self.doubted: dict[Path, Doubt] = {}
        self._accepted = accepted
        self._setting = setting

    def consider(self, claims: Iterator[Claim]) -> None:
        for claim in claims:
            if self._is_said(claim):
                continue
            verdict = judged(claim, [step for step in self._accepted if (claim.target[0], EXISTS) in step.after])
            if isinstance(verdict, Clause):
                self.kept[claim.target] = claim, verdict
            elif verdict:
                self.doubted.setdefault(claim.target, verdict)

    def _is_said(self, claim: Claim) -> bool:
        if claim.target in self.kept or claim.target in self._setting.told_by_states:
            return True
        return any(claim.source == each.source != () for each, _ in self.kept.values())


def promises_of(accepted: list[Step], setting: Setting, doubts: list[Doubt]) -> list[Clause]:
    jury = _Jury(accepted, setting)
    kept, doubted = jury.kept, jury.doubted
    seen = [step for step in accepted if step.after]
    jury.consider(_on_existence(seen))
    jury.consider(_additions(seen))
    jury.consider(_stored(seen, setting.required))
    jury.consider(claims_on_lists(seen))
    jury.consider(_copies(seen))
    stored = {claim.target: claim.source for claim, _ in kept.values() if claim.source}
    if not stored:  # an edit that changes nothing need not raise a version
        jury.consider(_counters(seen))
    if not kept and not setting.is_transition:
        jury.consider(_marks(seen))
    clauses = [clause for _, clause in kept.values()][:MAX_PROMISES]
    doubts += [doubt for target, doubt in doubted.items() if target not in kept]
    return clauses + list(_left_alone(seen, stored, setting))[:MAX_KEPT] if clauses or setting.is_transition else []


def _changed_often(steps: list[Step]) -> list[Path]:
    """The shallowest first. All that a creation shows has changed."""
    counts = Counter(path for step in steps for path in (step.after if step.binding.creates else step.changed))
    return sorted((path for path, count in counts.items() if count >= FEW), key=lambda path: (len(path), path))


def _has_changed(path: Path) -> Callable[[Step], bool]:
    return lambda step: step.binding.creates or path in step.changed


def _on_existence(steps: list[Step]) -> Iterator[Claim]:
    for path in _changed_often(steps):
        is_part_of_deleted = (
            path[0] != steps[0].binding.entity and steps[0].after.get((steps[0].binding.entity, EXISTS)) is False
        )
        if path[-1] == EXISTS and not is_part_of_deleted:
            exists = Counter(step.after.get(path) for step in steps if _has_changed(path)(step)).most_common(1)[0][0]
            if exists or not steps[0].binding.creates:
                yield _existence(path, bool(exists))


def _existence(path: Path, exists: bool) -> Claim:
    text, words = (spelled(path), "can be read") if exists else (f"not {spelled(path)}", "is gone")

    def is_telling(step: Step) -> bool:
        return step.binding.creates or step.before.get(path) is (not exists)

    return Claim(text, f"the {path[0]} {words}", path, lambda step: step.after.get(path) is exists, is_telling)


def _sources(steps: list[Step]) -> list[Path]:
    counts = Counter(path for step in steps for path in step.given if path[:2] in (REQUEST, QUERY) and len(path) > 2)
    return sorted((path for path, count in counts.items() if count >= FEW), key=len)


def _are_named_alike(one: Path, other: Path) -> bool:
    return "".join(words_of(label(one))) == "".join(words_of(label(other)))


# Stored


_AS_SENT, _AS_NUMBER = "{stored} == {sent}", "number({stored}) == number({sent})"
_SPELLINGS: list[tuple[str, Callable[[Value, Value], bool]]] = [
    (_AS_SENT, same),
    ("{stored} == trim({sent})", lambda stored, sent: isinstance(sent, str) and stored == sent.strip()),
    (_AS_NUMBER, lambda stored, sent: number_in(stored) == number_in(sent) is not None),
    ("lower({stored}) == lower(trim({sent}))", lambda a, b: isinstance(a, str) and a.lower() == str(b).strip().lower()),
]


def _stored(steps: list[Step], required: Collection[Path]) -> Iterator[Claim]:
    targets = [path for path in _changed_often(steps) if path[-1] != EXISTS]
    pairs = [(target, source) for source in _sources(steps) for target in targets]
    tags = [("response", "headers", "etag"), (*REPLY, "ETag")]
    pairs += [(target, source) for target in targets if target[-1] == ETAG for source in tags]
    for target, source in sorted(pairs, key=lambda pair: not _are_named_alike(*pair)):
        sent = [step for step in steps if source in step.given][:SAMPLE]
        if not sent or not _is_comparable(target, source, sent):
            continue
        for spelling, holds in _SPELLINGS:
            if sum(holds(step.after.get(target), step.given[source]) for step in sent) >= 0.9 * len(sent):
                cautious = _cautious(spelling, target, source, steps)
                yield _storing(target, source, cautious, holds, is_optional=source not in required)


def _is_comparable(target: Path, source: Path, steps: list[Step]) -> bool:
    """A service may round a time, and replace an instance that is sent with its id. Small values agree by chance."""
    values = [step.given[source] for step in steps]
    if any(is_time(value) or isinstance(value, list) for value in values):
        return False
    if all(str(step.given[source]) == step.instance[-1] for step in steps):
        return False
    return _are_named_alike(target, source) or any(not isinstance(each, bool) and len(str(each)) > 2 for each in values)


def _cautious(spelling: str, target: Path, source: Path, steps: list[Step]) -> str:
    """Many services trim a text, fold the case of an address, and pad a decimal. Clients may not have tried that."""
    if spelling != _AS_SENT or names_id(source[-1]) or source[0] == "response":
        return spelling
    sent = [step.given[source] for step in steps if source in step.given]
    stored = [step.after[target] for step in steps if target in step.after]
    if all(type(each) is str and number_in(each) is not None for each in stored):
        return _AS_NUMBER
    texts = [each for each in sent if isinstance(each, str)]
    if len(texts) < len(sent) or not any(number_in(each) is None and not is_masked(each) for each in texts):
        return spelling
    return _cautious_about_text(source, texts)


def _cautious_about_text(source: Path, texts: list[str]) -> str:
    has_both_cases = any(each != each.lower() for each in texts) and any(each != each.upper() for each in texts)
    if not has_both_cases and not _CASE_MAY_FOLD.isdisjoint(words_of(source[-1])):
        return "lower(trim({stored})) == lower(trim({sent}))"
    return _AS_SENT if any(each != each.strip() for each in texts) else "trim({stored}) == trim({sent})"


def _storing(
    target: Path, source: Path, spelling: str, holds: Callable[[Value, Value], bool], is_optional: bool
) -> Claim:
    text = spelling.format(stored=spelled(target), sent=spelled(source))
    return Claim(
        f"has({spelled(source)}) implies {text}" if is_optional else text,
        "the ETag is that of the reply" if target[-1] == ETAG else f"{label(source)} is stored",
        target,
        lambda step: source not in step.given or holds(step.after.get(target), step.given[source]),
        lambda step: (
            source in step.given
            and (_has_changed(target)(step) or not holds(step.after.get(target), step.given[source]))
        ),
        lambda step: str(step.given.get(source)),
        min_values=1 if _are_named_alike(target, source) else 3,
        source=source,
    )


# Added and copied


def _numbers_changed(steps: list[Step]) -> Iterator[tuple[Path, list[Step]]]:
    for path in _changed_often([step for step in steps if not step.binding.creates]):
        changed = [step for step in steps if path in step.changed]
        if all(_difference(step, path) is not None and not is_time(step.after[path]) for step in changed):
            yield path, changed


def _difference(step: Step, path: Path) -> Value:
    before, after = number_in(step.before.get(path)), number_in(step.after.get(path))
    return None if before is None or after is None else after - before


def _as_number(path: Path, value: Value) -> str:
    return spelled(path) if is_number(value) or isinstance(value, Text) else f"number({spelled(path)})"


def _additions(steps: list[Step]) -> Iterator[Claim]:
    for target, changed in _numbers_changed(steps):
        for source in _sources(changed):
            for sign in 1, -1:
                if not names_id(source[-1]):
                    yield _addition(target, source, sign, steps, changed[0].after[target])


def _addition(target: Path, source: Path, sign: int, steps: list[Step], sample: Value) -> Claim:
    sent = [step.given[source] for step in steps if source in step.given]
    field, amount = (
        _as_number(target, sample),
        _as_number(source, next((each for each in sent if type(each) is str), 0)),
    )
    text = f"{field} == old({field}) {'+' if sign > 0 else '-'} {amount}"

    def is_telling(step: Step) -> bool:
        return target in step.before and bool(number_in(step.given.get(source)))

    def holds(step: Step) -> bool:
        return not is_telling(step) or _difference(step, target) == sign * (number_in(step.given[source]) or 0)

    return Claim(
        f"has({spelled(source)}) implies {text}",
        f"{label(target)} {'grows' if sign > 0 else 'falls'} by the {label(source)}",
        target,
        holds,
        is_telling,
        lambda step: str(step.given.get(source)),
        min_values=2,
        source=source,
    )


def _counters(steps: list[Step]) -> Iterator[Claim]:
    for target, changed in _numbers_changed(steps):
        difference = _difference(changed[0], target)
        # Parts that come in order look like a count of them, as long as no client skips a number.
        is_sent = any(
            all(same(step.after[target], step.given.get(each)) for step in changed) for each in _sources(changed)
        )
        if difference in (1, -1) and not is_sent:
            yield _counter(target, difference == 1, _as_number(target, changed[0].after[target]))


def _counter(target: Path, grows: bool, field: str) -> Claim:
    return Claim(
        f"{field} == old({field}) {'+' if grows else '-'} 1",
        f"{label(target)} {'grows' if grows else 'falls'} by one",
        target,
        lambda step: target not in step.before or _difference(step, target) == (1 if grows else -1),
        lambda step: target in step.before,
    )


def _copies(steps: list[Step]) -> Iterator[Claim]:
    """A refund is what was paid. The same number in another resource is more likely chance, and needs more values."""
    for target in _changed_often([step for step in steps if not step.binding.creates]):
        first = next(step for step in steps if target in step.changed)
        value = first.after.get(target)
        if is_number(value) and value not in (0, 1, -1) and not is_time(value):
            for source in (path for path, each in first.before.items() if each == value and not names_id(path[-1])):
                yield _copy(target, source, min_values=1 if source[0] == target[0] and establishes(steps) else 3)


def _copy(target: Path, source: Path, min_values: int) -> Claim:
    return Claim(
        f"{spelled(target)} == old({spelled(source)})",
        f"{label(target)} is what {label(source)} was",
        target,
        lambda step: (source[0], EXISTS) not in step.before or same(step.after.get(target), step.before.get(source)),
        lambda step: source in step.before and not same(step.before.get(target), step.before[source]),
        lambda step: str(step.after.get(target)),
        min_values,
    )


def _marks(steps: list[Step]) -> Iterator[Claim]:
    """Where nothing else shows the call: a field that it fills, such as `archived_at`, or one that it empties."""
    for path in _changed_often(steps)[:MAX_KEPT]:
        for is_there in True, False:
            yield _mark(path, is_there)


def _mark(path: Path, is_there: bool) -> Claim:
    return Claim(
        f"{'' if is_there else 'not '}has({spelled(path)})",
        f"{label(path)} is {'set' if is_there else 'cleared'}",
        path,
        lambda step: (path in step.after) is is_there,
        lambda step: step.before.get((path[0], EXISTS)) is True and (path in step.before) is not is_there,
    )


# Left alone


def _left_alone(steps: list[Step], stored: dict[Path, Path], setting: Setting) -> Iterator[Clause]:
    """Of what clients set: a field that an edit does not send, or an amount in a part that a transition rewrites."""
    for path in setting.set_by_clients:
        read = [step for step in steps if path in step.before and step.after.get((path[0], EXISTS))]
        source = stored.get(path, ())
        if len(source) == 3 and setting.is_partial_update:
            unsent = [step for step in read if source not in step.given]
            condition = f"{literal(source[-1])} in {spelled(source[:-1])} or "
        elif setting.is_transition and not stored and len(read) == len(steps) and _is_amount_in_part(path, read):
            unsent, condition = read, ""
        else:
            continue
        if (
            establishes(unsent)
            and path not in setting.moved_by_service
            and not any(path in step.changed for step in unsent)
        ):
            words = f"{label(path)} is as it was" + (" unless it was sent" if condition else "")
            yield Clause(f"{condition}{spelled(path)} == old({spelled(path)})", words, len(unsent))


def _is_amount_in_part(path: Path, steps: list[Step]) -> bool:
    is_rewritten = any(each[0] == path[0] for step in steps for each in step.changed)
    return path[0] != steps[0].binding.entity and is_rewritten and all(is_number(step.before[path]) for step in steps)


def fields_set_by_clients(steps: list[Step]) -> list[Path]:
    """Those that have often taken the value of a request's field of the same name."""
    counts: Counter[Path] = Counter()
    for step in steps:
        sent = {path[-1]: value for path, value in step.given.items() if path[:2] == REQUEST and not names_id(path[-1])}
        for path in step.after if step.binding.creates else step.changed:
            value = step.after.get(path)
            if path[-1] in sent and any(holds(value, sent[path[-1]]) for _, holds in _SPELLINGS):
                counts[path] += 1
    return sorted(path for path, count in counts.items() if count >= FEW)
