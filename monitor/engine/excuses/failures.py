"""The ways in which a check can fail, each with the facts that its rows in the table need."""

from dataclasses import dataclass

from monitor.engine.admission import Admission
from monitor.engine.context import Context
from monitor.engine.findings import Finding
from monitor.engine.probing import Snapshot
from monitor.engine.questions.success import ReplyClass
from monitor.engine.settings import Settings
from monitor.engine.tracking.reachability import Reachable
from monitor.language.expression import Expression
from monitor.language.unknown import Truth
from monitor.model.entities import MachineBinding
from monitor.model.machine import Machine
from monitor.model.states import Configuration, State
from monitor.model.steps import Arc, Step

# The service refused a call.


@dataclass(frozen=True)
class ErrorReply:
    """The reply is a 4xx or a 5xx. If this is excused, the reply is not checked at all."""

    request_schema_findings: list[Finding]


@dataclass(frozen=True)
class RefusalStatus:
    """A call that was not seen to be illegal got an error. This is asked before any probe is spent on it."""

    context: Context
    admission: Admission


@dataclass(frozen=True)
class RefusedLegalCall:
    """The same call, once the state has been probed again."""

    context: Context
    admission: Admission
    after: Snapshot
    is_still_legal: Truth


@dataclass(frozen=True)
class WrongRefusalStatus:
    """An illegal call was refused, and the contract's `otherwise` says with which status it must be."""

    status: int


# Something changed although the service refused.


@dataclass(frozen=True)
class StateChanged:
    """A machine is in another state than before."""

    context: Context
    binding: MachineBinding
    after: Snapshot


@dataclass(frozen=True)
class ValueChanged:
    """A value that only calls may change is not what it was."""

    context: Context
    condition: Expression
    after: Snapshot


@dataclass(frozen=True)
class SideEffect:
    """A change that no internal transition explains."""

    reply_class: ReplyClass


# The service accepted a call.


@dataclass(frozen=True)
class AcceptedIllegalCall:
    """The call was illegal in the snapshot before it, and yet it succeeded."""

    context: Context
    admission: Admission
    after: Snapshot


@dataclass(frozen=True)
class AcceptedWrongCaller:
    """The caller had none of the roles that may make the call, and yet it succeeded."""

    context: Context


@dataclass(frozen=True)
class FailedStep:
    """A step that the call may have taken does not show in the snapshot after it."""

    machine: Machine
    after: Snapshot
    start: Configuration
    landing: Configuration
    """Where the step leads from `start`."""
    onward: list[Reachable]
    """Where internal transitions can have led from there."""
    target_is_active: bool
    ensures_failed: bool


class MissedTarget(FailedStep):
    """The step's target is not seen to be active."""


class BrokenEnsures(FailedStep):
    """What the step `ensures` does not hold."""


@dataclass(frozen=True)
class NoStepFits:
    """None of the steps that the call may have taken explains the snapshot after it."""

    context: Context
    binding: MachineBinding
    steps: list[Step]
    after: Snapshot


@dataclass(frozen=True)
class BrokenOperation:
    """What an operation `ensures` does not hold."""

    context: Context
    condition: Expression
    after: Snapshot


@dataclass(frozen=True)
class BrokenAlways:
    """An `always` clause is false after a write."""

    machine: Machine
    condition: Expression
    after: Snapshot


@dataclass(frozen=True)
class PolledFailure:
    """A failure that was still there when the monitor stopped probing."""

    is_confirmed: bool
    """Whether the last two snapshots agree."""


@dataclass(frozen=True)
class BrokenPromise:
    """Any failure after a success."""

    admission: Admission


@dataclass(frozen=True)
class WrongLinks:
    """The links in a reply are not the calls that are legal in the snapshot after it."""

    machine: Machine
    after: Snapshot
    offered: list[list[Arc]]
    """For each call that the reply links to, the arcs that it could fire."""
    offers_illegal_call: bool


# Time, and the exchange as a whole.


@dataclass(frozen=True)
class EarlyTransition:
    """An instance left a state before the `after` of any internal transition that leaves it."""

    machine: Machine
    state: State
    settings: Settings


@dataclass(frozen=True)
class AnyFailure:
    """Whatever still stands when the checks of an exchange are done."""

    context: Context
    admission: Admission
    after: Snapshot
    conflict: Truth = False
    """Whether another write overlapped with what the checks read."""
    admission_was_unstable: bool = False
    search_was_abandoned: bool = False
    follows_lagging_write: Truth = False


@dataclass(frozen=True)
class RecordedFailure:
    """The same, in a replay."""

    settings: Settings
