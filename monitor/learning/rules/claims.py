"""A candidate for a promise, and the test that it must pass to become one."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

from monitor.language.values import Mismatch, Value, equal
from monitor.learning.evidence.steps import Step
from monitor.learning.fields import Path
from monitor.learning.rules.draft import Clause, Doubt
from monitor.learning.rules.support import are_exceptions, calls_in, suggests


@dataclass(frozen=True)
class Claim:
    text: str
    words: str
    target: Path
    """The field that it is about. A rule says one thing of each."""
    holds: Callable[[Step], bool]
    is_telling: Callable[[Step], bool]
    """Whether the call would have broken it by doing nothing. Only such calls count."""
    value: Callable[[Step], Hashable] = lambda step: None
    min_values: int = 1
    """How many different values it must have held for. Where names do not suggest it, that takes more."""
    source: Path = ()


def judged(claim: Claim, steps: list[Step]) -> Clause | Doubt | None:
    telling = [step for step in steps if claim.is_telling(step)]
    if not suggests(telling):
        return None
    broken = [step for step in steps if not claim.holds(step)]
    if len({claim.value(step) for step in telling if step not in broken}) < claim.min_values:
        return None
    if not broken:
        return Clause(claim.text, claim.words, len(telling))
    return Doubt(claim.text, calls_in(telling), broken) if are_exceptions(broken, telling) else None


def same(left: Value, right: Value) -> bool:
    """As `==` has it."""
    try:
        return equal(left, right)
    except Mismatch:
        return False
