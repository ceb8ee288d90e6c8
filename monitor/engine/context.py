"""The facts of one exchange at one endpoint, shared by everything that judges it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from monitor.engine.experience import Experience
from monitor.engine.findings import Drift
from monitor.engine.messages.exchange import Call, Exchange, Timing
from monitor.engine.messages.message import Message
from monitor.engine.probing import Observer, SansIO, Snapshot
from monitor.engine.questions import instance
from monitor.engine.questions.instance import Variables
from monitor.engine.questions.repeat import EarlierCall, IdempotencyKey, caller_of, idempotency_key_of
from monitor.engine.questions.rule import Selection
from monitor.engine.questions.scope import SCOPE, hashed_scope, scope_values
from monitor.engine.questions.success import NO_REPLY, classify
from monitor.engine.settings import Settings
from monitor.engine.tracking.clocks import Clocks
from monitor.engine.tracking.reachability import Interval
from monitor.language.unknown import Truth, Unknown, graver
from monitor.language.values import Value
from monitor.model.entities import MachineBinding
from monitor.model.machine import KeySource
from monitor.model.rules import Rule
from monitor.model.settling import settled_in
from monitor.model.steps import Arc


@dataclass(slots=True)
class Clues:
    """What the proxy has seen of other traffic. It decides no verdict, but may earn a violation a hint."""

    repeated_header: str | None = None
    """The name of an idempotency header whose value an earlier call had too."""
    unlisted_write: tuple[str, str] | None = None
    """The method and path of a write that no rule describes, and that ran at the same time."""


class Context:
    """The call, its instance, the state that it met, and its reply. The phases fill it in; checks only read it."""

    def __init__(
        self, selection: Selection, call: Call, settings: Settings, now: float, experience: Experience
    ) -> None:
        self.endpoint = selection.endpoint
        self.planned = selection.endpoint
        """The same for the purpose of probing: without the clauses that the messages have settled."""
        self.experience = experience
        self.undecided = selection.undecided
        """Why the call cannot be judged at all."""
        self.settings = settings
        self.began = now
        self.exchange = Exchange(call)
        self.reply_class = NO_REPLY
        self.forwarded = self.reply_is_streaming = False
        self.is_sampled_out = False
        """It gets no probes. What its messages alone show would then give a skewed picture of compliance."""
        self.clocks = Clocks(settings.clock_skew)
        variables = instance.from_request(self.endpoint, selection.path_values, self.exchange, now)
        self.scope: Mapping[KeySource, str] = {}
        if self.endpoint.contract.scope:
            variables.values = {**variables.values, **self._find_scope()}
        self.observer = Observer(self.exchange.given, variables.values, now, variables.unbound)
        self.before = Snapshot(self.exchange.given, variables.values, {}, now, started=now)
        """The snapshot on which the call was admitted. It is empty until the first probes are back."""
        self.idempotency_key: IdempotencyKey | None = None
        if self.endpoint.idempotency_key:
            self.idempotency_key = idempotency_key_of(self.endpoint, call, self.before, self.caller_hash)
        self.earlier_call: EarlierCall | None = None
        """The one that had the same key."""
        self.is_repeat = False
        self.clues = Clues()
        self.drift = Drift()

    def _find_scope(self) -> dict[str, str]:
        values = scope_values(self.endpoint.contract, self.exchange.call)
        if isinstance(values, Unknown):
            self.undecided = graver(self.undecided, values)
            return {}
        self.scope = values
        return {SCOPE: hashed_scope(values)}

    @property
    def variables(self) -> Mapping[str, str]:
        return self.observer.variables

    @cached_property
    def caller_hash(self) -> str:
        return caller_of(self.endpoint.contract, self.exchange.call, self.settings.masker.is_secret_parameter)

    def plan_probes(self) -> None:
        """Again once the reply is here, which may settle more."""
        if parts := self.endpoint.clauses.may_be_settled:
            self.planned = self.endpoint.without(settled_in(self.before, parts))

    @property
    def status(self) -> int:
        assert self.exchange.reply
        return self.exchange.reply.status

    def names(self, variables: tuple[str, ...]) -> bool:
        """Whether the exchange has given each of these a value."""
        return all(name in self.variables for name in variables)

    def interval(self, binding: MachineBinding, after: Snapshot) -> Interval:
        return Interval(binding, self.before, after, self.clocks)

    def permits(self, rule: Rule) -> Truth:
        """Whether the caller has one of the rule's roles."""
        if not rule.actors:
            return True
        caller = self.exchange.call.caller
        return caller if isinstance(caller, Unknown) else any(role in rule.actors for role in caller.roles)

    def with_clock_after(self, binding: MachineBinding, arc: Arc, after: Snapshot) -> Snapshot:
        """In `ensures`, `clock` is the time that the instance had spent in the source state when the call came."""
        if not arc.reads_clock:
            return after
        return after.with_clock(self.clocks.of_arc(binding, arc, self.before, self.exchange.timing.replied))

    def recall(self, memory: Mapping[str, Value]) -> None:
        """Make what is remembered of an instance visible to the snapshots that follow."""
        self.observer.memory = {**self.observer.memory, **memory}

    def bind(self, variables: Variables) -> None:
        self.observer.rename(variables.values, variables.unbound)
        self.before = self.before.with_variables(variables.values)

    def bind_from_state(self, names: Collection[str]) -> SansIO[None]:
        yield from instance.from_state(self.endpoint, self.observer, names)
        self.before = self.before.with_variables(self.variables)

    def receive(
        self, reply: Message | None, timing: Timing, is_complete: bool, arcs: Mapping[MachineBinding, Sequence[Arc]]
    ) -> None:
        """`arcs` are those that the call may have fired."""
        self.reply_is_streaming = not is_complete
        self.exchange.reply, self.exchange.timing = reply, timing
        self.observer.now = timing.replied
        self.reply_class = classify(self.endpoint, reply.status, arcs, self.before) if reply else NO_REPLY
        if self.endpoint.variables.need_reply and self.reply_class.is_accepted:
            known = Variables(self.variables, self.observer.unbound)
            prefix = self.settings.upstream_prefix
            self.bind(instance.from_reply(self.endpoint, known, self.exchange, self.before, prefix))
