"""The facts of one exchange at one endpoint, shared by everything that judges it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from hashlib import sha256
from urllib.parse import urljoin, urlsplit

from monitor.engine import clocks
from monitor.engine.clocks import Record
from monitor.engine.exchange import Call, Exchange, Message
from monitor.engine.looking import Dialogue, Observer, Snapshot, agree
from monitor.engine.masking import Masker
from monitor.engine.moves import Drift, drifts, guard_allows
from monitor.engine.parameters import cookies
from monitor.engine.verdicts import Basis, Finding
from monitor.language.expression import Expression, Resources, distinct
from monitor.language.functions import to_string
from monitor.language.paths import Segments
from monitor.language.scope import NO_CLOCK
from monitor.language.times import Elapsed
from monitor.language.unknown import Reason, Unknown
from monitor.language.values import Text, is_number
from monitor.model.derivation import slot_names
from monitor.model.endpoint import Endpoint, Part, Subject
from monitor.model.machine import Carrier, Machine
from monitor.model.routing import spellings
from monitor.model.states import Configuration
from monitor.model.steps import Arc, Step

MOST_CONFIRMATIONS = 3
UNSTABLE = Unknown(Reason.UNSTABLE_STATE, "the state changed between every two looks")
_PASSING_TROUBLE = (Reason.PROBE_TIMEOUT, Reason.PROBE_FAILED, Reason.PROBE_STATUS)
_FIRST_PAUSE = 0.01
_LONGEST_PAUSE = 2.0


@dataclass(frozen=True)
class Settings:
    masker: Masker = field(default_factory=Masker)
    clock_skew: float = 0.25
    fail_closed: bool = False
    upstream_prefix: str = ""
    """The path of the upstream URL, which a `Location` carries and the contract does not."""
    partners: frozenset[str] = frozenset()
    """Those that the service reaches through the monitor."""
    sees_every_write: bool = False
    """Whether every write passes a monitor that shares these records."""


def carried_key(value: str) -> str:
    """The header or cookie that names an instance is a credential, so only this is kept."""
    return sha256(value.encode(errors="replace")).hexdigest()[:32]


class Case:
    def __init__(self, endpoint: Endpoint, call: Call, values: list[str], settings: Settings, now: float) -> None:
        self.endpoint = endpoint
        self.settings = settings
        self.exchange = Exchange(call)
        self.variables = {name: values[position] for name, position in endpoint.positions.items()}
        self.unbound: dict[str, Unknown] = {}
        self.observer = Observer(self.exchange.given, self.variables, self.unbound, now)
        self.before = self.after = Snapshot(self.exchange.given, self.variables, {}, now, started=now)
        self.records: dict[Subject, Record] = {}
        self.no_record: Unknown = NO_CLOCK
        """Why a clock that only a record could give is not known."""
        self.forwarded = False
        self.taken: dict[Part, Step] = {}
        """The step that each machine was seen to take."""
        self.possible: dict[Part, list[Step]] = {}
        """After a success, the steps that nothing seen rules out."""
        for name, (carrier, _) in endpoint.carried.items():
            self._carry(name, carrier, call.message)
        if endpoint.bind:
            self._bind(name for name in endpoint.bind if name in endpoint.known_before)

    @property
    def machines(self) -> list[Machine]:
        return [part.machine for part in self.endpoint.parts]

    @property
    def status(self) -> int:
        assert self.exchange.reply
        return self.exchange.reply.status

    # Variables

    def _bind(self, names: Iterable[str]) -> None:
        for name in names:
            expression = self.endpoint.bind[name]
            value = expression.evaluate(self.before)
            if isinstance(value, Unknown):
                self.unbound[name] = value
            elif is_number(value) or (isinstance(value, str) and value):
                text = to_string(value)
                self.variables[name] = Segments.of(text.split("/")) if "/" in text else Text(text)
            else:
                detail = f"`{expression}` gave no value for {{{name}}}"
                self.unbound[name] = Unknown(Reason.INSTANCE_UNKNOWN, detail, not expression.reads("response"))

    def _carry(self, name: str, carrier: Carrier, message: Message) -> None:
        if carrier.kind == "header":
            value = message.headers.get(carrier.name.lower())
        elif message.status:
            value = cookies(message.issued_cookies).get(carrier.name)
        else:
            value = cookies(message.headers.get("cookie", "")).get(carrier.name)
        if value:
            self.variables[name] = carried_key(value)

    def bind_from_reply(self) -> None:
        endpoint, reply = self.endpoint, self.exchange.reply
        if reply is None or reply.status >= 400:
            return
        self._bind(name for name in endpoint.bind if name not in endpoint.known_before)
        for name, (carrier, from_reply) in endpoint.carried.items():
            if from_reply:
                self._carry(name, carrier, reply)
        if endpoint.located and (location := reply.headers.get("location")):
            try:
                path = urlsplit(urljoin(self.exchange.call.path, location)).path
            except ValueError:
                return
            for candidate in dict.fromkeys([path.removeprefix(self.settings.upstream_prefix), path]):
                for template, values in endpoint.locator.match(spellings(candidate)[0]):
                    found = dict(zip(slot_names(template), values, strict=True))
                    self.variables.update({name: found[name] for name in endpoint.located if name in found})
                    return

    # Time

    def clock(self, part: Part, arc: Arc, until: float) -> Elapsed | Unknown:
        record = self.records.get(part.subject)
        clock = clocks.time_in(arc.sources, self.before, record, self.settings.clock_skew, until)
        unbounded = isinstance(clock, Elapsed) and clock.most == math.inf
        return self.no_record if unbounded and record is None else clock

    def operation_clock(self, until: float) -> Elapsed | Unknown:
        for record in self.records.values():
            if entry := record.entries.get(clocks.LAST_WRITE):
                return entry.elapsed(self.before.started, until)
        return self.no_record

    # The service's own moves

    def configuration_before(self, machine: Machine) -> Configuration:
        return frozenset(machine.active_states(self.before))

    def drifts(self, part: Part, start: Configuration, step: Step | None = None) -> list[Drift]:
        """Where own moves may have led from `start` during this exchange; `step` is how the call led there."""
        if part.machine.remembers:
            return []  # a state that it may have left is not recalled in the first place
        before, after, skew = self.before, self.after, self.settings.clock_skew

        def can_fire(move: Arc, original: bool) -> bool:
            if not guard_allows(move, part.machine, before, after):
                return False
            arcs = step.arcs if step else ()
            if original and all(arc.spares(source) for arc in arcs for source in move.sources):
                if any(source.active(before) is False for source in move.sources if source not in start):
                    return False
                if move.after is not None and all(source.active(before) is not False for source in move.sources):
                    longest = self.clock(part, move, after.now)
                    return isinstance(longest, Unknown) or longest.most >= move.after
            # Entered during this exchange, though `since` may date it back.
            stated = (clocks.stated_entry(s, look, skew) for s in move.sources for look in (before, after))
            earliest = min([before.started - skew, *(entry.earliest for entry in stated if entry)])
            return after.now - earliest >= (move.after or 0)

        return drifts(part.machine, start, can_fire)

    # Looking after the call

    def settle(self, plan: Resources, assess: Callable[[Snapshot], list[Finding]]) -> Dialogue[list[Finding]]:
        """Look until the checks pass or `within` is over. A failure stands only when a second look agrees."""
        endpoint = self.endpoint
        patience = self.exchange.timing.replied + endpoint.within
        pause, confirmations = _FIRST_PAUSE, 0
        while True:
            previous, self.after = self.after, (yield from self.observer.look(plan, self.before))
            findings = assess(self.after)
            failing = any(f.truth is False and f.basis is Basis.STATE for f in findings)
            may_wait = bool(plan) and endpoint.within > 0 and self.after.started < patience
            if failing and (not may_wait or any(machine.own_moves for machine in self.machines)):
                plan = distinct([plan, endpoint.whole])
            if may_wait and (failing or any(map(_may_improve, findings))):
                yield from self.observer.pause(max(0.0, min(pause, patience - self.after.now)))
                pause = min(2 * pause, _LONGEST_PAUSE)
            elif not failing or (confirmations and agree(previous, self.after, self.machines)):
                return findings
            elif confirmations == MOST_CONFIRMATIONS:
                return doubted(findings, UNSTABLE, Basis.STATE)
            else:
                confirmations += 1


def _may_improve(finding: Finding) -> bool:
    return finding.tentative or (isinstance(finding.truth, Unknown) and finding.truth.reason in _PASSING_TROUBLE)


def doubted(findings: list[Finding], doubt: Unknown, basis: Basis = Basis.MESSAGES) -> list[Finding]:
    """Make inconclusive every failure that rests on at least `basis`."""
    return [replace(f, truth=doubt) if f.truth is False and f.basis >= basis else f for f in findings]


def basis_of(expression: Expression, floor: Basis = Basis.MESSAGES) -> Basis:
    if expression.resources:
        return Basis.STATE
    return (
        Basis.EARLIER_STATE if expression.old_resources or expression.reads("clock") or expression.remembers else floor
    )
