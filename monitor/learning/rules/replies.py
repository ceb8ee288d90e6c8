"""Did a call succeed? Some services refuse inside a 200, and some take a while to show what they did."""

from collections import Counter
from dataclasses import dataclass, replace

from monitor.engine.excuses.refusals import OWN_REASONS
from monitor.language.values import Value
from monitor.learning.evidence.steps import Step
from monitor.learning.fields import REPLY, Path, literal, spelled
from monitor.learning.words import words_of

NOT_ABOUT_THE_STATE = frozenset({401, 403, 408, 429})
_NAMES_SUCCESS = (("ok",), ("success",), ("succeeded",), ("successful",))
_NAMES_ERROR = frozenset({"error", "errors"})
_NAMES_OUTCOME = frozenset({"status", "result", "outcome"})
_SAYS_FAILED = frozenset({"error", "fail", "failed", "failure", "nok"})
MIN_EXAMPLES = 3
_WITHIN_CHOICES = (1, 2, 5, 10, 30, 60)


@dataclass(frozen=True)
class FailureSign:
    """A field of a 2xx reply, with the value that marks a refusal. None stands for any value."""

    path: Path
    value: Value

    def shows_in(self, step: Step) -> bool:
        if self.value is None:
            return any(path[: len(self.path)] == self.path for path in step.given)
        found = step.given.get(self.path)
        return found == self.value and type(found) is type(self.value)

    @property
    def succeeds(self) -> str:
        field = spelled(self.path)
        return f"not has({field})" if self.value is None else f"{field} != {literal(self.value)}"


@dataclass
class Outcomes:
    """The calls of one route, by what came of them. Those that say nothing about the state are in neither list."""

    accepted: list[Step]
    refused: list[Step]

    @property
    def statuses_to_allow(self) -> set[int]:
        """Those of the refusals that the monitor would not excuse by itself."""
        return {409 if step.status < 300 else step.status for step in self.refused} - OWN_REASONS


def outcomes_of(steps: list[Step], sign: FailureSign | None) -> Outcomes:
    outcomes = Outcomes([], [])
    for step in steps:
        if step.repeats_key or step.status in NOT_ABOUT_THE_STATE:
            continue
        if 200 <= step.status < 300 and not (sign and sign.shows_in(step)):
            outcomes.accepted.append(step)
        elif step.status < 300 or 400 <= step.status < 500:
            outcomes.refused.append(step)
    return outcomes


def failure_sign(steps: list[Step]) -> FailureSign | None:
    answered = [step for step in steps if 200 <= step.status < 300]
    signs = Counter(sign for step in answered for sign in _signs_in(step))
    return next((sign for sign, _ in signs.most_common() if _marks_refusals(sign, answered)), None)


def _marks_refusals(sign: FailureSign, answered: list[Step]) -> bool:
    """A field such as `ok` is taken at its word. Any other must have come with just the calls that changed nothing."""
    flagged = [step for step in answered if sign.shows_in(step)]
    is_part_of_state = any(path[1:3] == sign.path[2:] for step in answered for path in step.after)
    if is_part_of_state or any(map(_did_something, flagged)):
        return False
    if words_of(sign.path[-1]) in _NAMES_SUCCESS:
        return True
    others = [step for step in answered if not sign.shows_in(step) and step.before and step.after]
    if sign.value is not False:  # it is an error by its name
        return 0 < len(flagged) < len(answered)
    return len(flagged) >= MIN_EXAMPLES and bool(others) and all(map(_did_something, others))


def _signs_in(step: Step) -> set[FailureSign]:
    signs = set()
    for path, value in step.given.items():
        if path[:2] != REPLY or len(path) < 3:
            continue
        if path[2].lower() in _NAMES_ERROR:
            signs.add(FailureSign(path[:3], True if isinstance(value, bool) else None))
        elif len(path) == 3 and isinstance(value, bool):
            signs.add(FailureSign(path, False))
        elif len(path) == 3 and path[2] in _NAMES_OUTCOME and isinstance(value, str) and value.lower() in _SAYS_FAILED:
            signs.add(FailureSign(path, value))
    return signs


def _did_something(step: Step) -> bool:
    return bool(step.changed or step.late)


def lag_of(steps: list[Step]) -> float:
    """For the writes to one entity. It is well above the longest lag seen, since a busy service is slower."""
    late = sorted(step.late.seconds for step in steps if step.late)
    never = [
        step
        for step in steps
        if step.status < 300 and step.before and step.watched_for > 0.5 and not _did_something(step)
    ]
    if len(late) < MIN_EXAMPLES or len(late) < len(never) / 4:
        return 0.0
    return next((choice for choice in _WITHIN_CHOICES if choice >= 3 * late[len(late) // 2]), _WITHIN_CHOICES[-1])


def allowing_for_lag(steps: list[Step], within: float) -> list[Step]:
    """A look that may be stale is no look."""
    settled = []
    for step in steps:
        after = step.late.state if step.late else step.after
        if step.status < 300 and not step.late and not step.changed and step.before and step.watched_for < within:
            after = {}
        before = step.before if step.since_unseen_write >= within else {}
        settled.append(replace(step, before=before, after=after))
    return settled
