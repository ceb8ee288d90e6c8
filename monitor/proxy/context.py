"""What the phases of one request share."""

import random
from collections.abc import Sequence
from dataclasses import dataclass, field
from time import perf_counter

from monitor.engine.findings import any_failed
from monitor.engine.judgement import Judgement
from monitor.engine.messages.errors import too_large
from monitor.engine.messages.exchange import Call, PartnerCall, Timing
from monitor.engine.messages.message import Message
from monitor.engine.questions.rule import Selection
from monitor.engine.questions.scope import hashed_scope, scope_values
from monitor.engine.questions.success import NO_REPLY, ReplyClass, class_of
from monitor.engine.reports import Report
from monitor.language.unknown import Unknown
from monitor.model.checks import Kind, Mode
from monitor.model.contract import Contract
from monitor.model.endpoint import Endpoint
from monitor.proxy.catalog import Catalog, Enforced
from monitor.proxy.contract_check import FAULT, ContractCheck
from monitor.proxy.correlation import Correlation
from monitor.proxy.driver import Services
from monitor.proxy.footprint import Footprint, Scopes
from monitor.proxy.locks import LockScope
from monitor.proxy.matching import NO_MATCH, Matched
from monitor.proxy.problems import Problem
from monitor.proxy.recent import UnlistedWrite
from monitor.proxy.refusal_shape import shaped
from monitor.proxy.relay import Relay
from monitor.proxy.shared_probes import SharedProbes
from monitor.telemetry.metrics import RequestOutcome
from monitor.upstream.pool import Unreachable
from monitor.wire.buffers import NO_ROOM
from monitor.wire.messages import WireError


@dataclass(slots=True, eq=False)
class RequestContext:
    """One request on its way through the pipeline. Each field is listed under the phase that sets it."""

    services: Services
    catalog: Catalog
    relay: Relay
    began: float = field(default_factory=perf_counter)
    arrived: float = 0.0
    """By the clock. This and `entered` are set only for the recorder."""
    entered: float | None = None
    all_checks: Sequence[ContractCheck] = ()
    """Also those that have dropped out, or have ended in a rejection."""
    # route
    matched: Matched = NO_MATCH
    is_inspected: bool = False
    """Whether it concerns the contracts at all. An unchecked write does, since it can conflict with a check."""
    is_checked: bool = False
    concerns_state: bool = False
    """Whether it writes, or is checked for more than its schemas. If not, it needs no lock and no probe."""
    keeps_records: bool = False
    may_reject: bool = False
    needs_request_body: bool = False
    holds_reply: bool = False
    endpoints: Sequence[Selection] = ()
    """Those that match and are not switched off."""
    checks: list[ContractCheck] = field(init=False)
    failed_endpoints: list[Endpoint] = field(init=False)
    """Those whose check has dropped out, through a fault of the monitor."""
    locks: LockScope = field(init=False)
    correlation: Correlation | None = None
    # identify
    _request_message: Message | None = None
    is_pending: bool = False
    bytes_held: int = 0
    """Of the bodies that the checks keep until their verdict."""
    # lock
    footprint: Footprint | None = None
    """Of a write."""
    unlisted_write: UnlistedWrite | None = None
    # forward
    overhead: float = 0.0
    upstream_error: WireError | None = None
    # classify the reply
    reply_class: ReplyClass = NO_REPLY
    reply_is_complete: bool = True
    reply: Message | None = None
    timing: Timing | None = None
    """None for a call that was not forwarded, or that nothing looks at."""
    held_since: float = field(init=False)
    # conclude
    is_concluding: bool = False
    replacement: Problem | None = None
    # respond
    outcome: RequestOutcome = RequestOutcome.CLIENT_ERROR
    own_status: int = 0
    """Of a reply that the monitor gave in the service's place."""

    def begin_inspection(self) -> None:
        services = self.services
        self.checks, self.failed_endpoints = [], []
        self.locks = LockScope(services.store, self.catalog)
        endpoints: list[Selection] = []
        self.endpoints = endpoints
        self.is_inspected, self.concerns_state = True, self.matched.is_write
        for selection in self.matched.endpoints:
            endpoint = selection.endpoint
            if endpoint.mode is Mode.OFF:
                continue
            endpoints.append(selection)
            self.is_checked = True
            self.concerns_state |= bool(endpoint.rules)
            self.keeps_records |= bool(endpoint.recorded_entities)
            self.may_reject |= endpoint.may_reject
            # A write gets its lock only once its body is here, so that a slow upload keeps nobody waiting.
            self.needs_request_body |= endpoint.takes_lock or "request.body" in endpoint.givens
            self.holds_reply |= endpoint.mode is Mode.STRICT
        if services.correlator:
            self.correlation = Correlation(services.correlator, services.telemetry, self.relay.request)
            if services.partner and services.correlator.expects_calls:
                self.is_checked = self.needs_request_body = True

    def count_as_pending(self) -> None:
        self.is_pending = True
        self.services.telemetry.metrics.pending += 1

    def keep_request(self, message: Message) -> None:
        """For a request that does not come from a socket, and whose body may be missing for reasons of its own."""
        self._request_message = message

    def request_message(self) -> Message:
        """One whose body is whole is kept, so that the body is parsed only once."""
        if self._request_message:
            return self._request_message
        request, limit = self.relay.request, self.services.inspect_limit
        if request.complete and request.buffered <= limit:
            self._request_message = Message(0, request.fields, b"".join(request.pieces), limit)
            return self._request_message
        unread = NO_ROOM if self.relay.lacked_room else too_large(limit, by_client=True)
        return Message(0, request.fields, unread, limit)

    def hold(self, message: Message) -> None:
        """Count its body against --max-buffered until the verdict."""
        if isinstance(message.content, bytes):
            self.bytes_held += len(message.content)
            self.services.budget.used += len(message.content)

    def new_call(self) -> Call:
        matched = self.matched
        return Call(matched.method, matched.target.path, matched.target.query, self.request_message())

    async def call_for(self, contract: Contract, needs_caller: bool) -> Call:
        """Each contract has its own way to tell who calls."""
        matched, relay = self.matched, self.relay
        call = self.new_call()
        call.sent_as, call.ambiguous_route, call.scheme = matched.sent_as, matched.ambiguous_route, relay.scheme
        identity = self.catalog.contracts[contract].identity
        if identity and needs_caller:
            call.caller = await identity.identify(relay.request.fields, relay.origin)
        return call

    async def scopes(self) -> Scopes:
        """Also under the contracts that have no rule for the request."""
        values = {check.endpoint.contract: check.judgement.context.scope for check in self.checks}
        for contract in self.catalog.scoped:
            if contract not in values:
                found = scope_values(contract, await self.call_for(contract, contract.scope_needs_caller))
                values[contract] = {} if isinstance(found, Unknown) else found
        return {contract: hashed_scope(found) for contract, found in values.items() if found}

    def new_check(self, selection: Selection, call: Call) -> ContractCheck:
        endpoint = selection.endpoint
        services, enforced = self.services, self.catalog.contracts[endpoint.contract]
        judgement = Judgement(selection, call, enforced.settings, services.now(), enforced.experience)
        if endpoint.is_write and endpoint.rules and not endpoint.idempotency_key:
            repeated = services.recent.repeated_header(call.path, self.relay.request.fields)
            judgement.context.clues.repeated_header = repeated
        probe_context, budgeted = None, None
        if endpoint.probes.read_set:
            is_sampled, budgeted = self._sample(endpoint)
            judgement.context.is_sampled_out = not is_sampled
            if is_sampled:
                probe_context = enforced.probe_context(self.relay.request.fields, self.relay.forwarded_headers)
        check = ContractCheck(services, self.catalog, judgement, probe_context)
        check.budgeted = budgeted
        return check

    def _sample(self, endpoint: Endpoint) -> tuple[bool, int | None]:
        """Whether the call gets its probes, and how many of them --probe-share expects."""
        services = self.services
        if endpoint.mode > Mode.FLAG:
            return True, None
        if services.sample < 1 and random.random() >= services.sample:
            return False, None
        if services.probe_budget is None:
            return True, None
        expected = len(endpoint.first_round.usual) + len(endpoint.probes.after_success)
        return services.probe_budget.admits(endpoint.label, expected, services.now()), expected

    def share_probes(self) -> None:
        """From here on. What was read before the lock, or before the call, serves no later round."""
        if len(self.checks) > 1:
            shared = SharedProbes()
            for check in self.checks:
                check.shared = shared

    def as_partner_call(self) -> PartnerCall:
        """For a request that came in on a partner's port."""
        return PartnerCall(self.services.partner, self.new_call())

    def give_up_on(self, endpoint: Endpoint, error: Exception) -> None:
        """The monitor has failed in a check. That contract's verdict is inconclusive, and the request goes on."""
        self.checks = [check for check in self.checks if check.endpoint is not endpoint]
        self.failed_endpoints.append(endpoint)
        report = Report(endpoint.contract.name, endpoint.name)
        for requirement in endpoint.whole_attribution.requirements:
            report.verdicts[requirement, Kind.POSTCONDITION] = report.kept[requirement] = FAULT
        self.services.telemetry.fault(endpoint.contract.name, error)
        self.services.telemetry.record(report)

    @property
    def must_fail_closed(self) -> bool:
        """Whether a check that could have rejected the call has failed, under --fail-closed."""
        contracts = self.catalog.contracts
        return any(each.may_reject and contracts[each.contract].settings.fail_closed for each in self.failed_endpoints)

    def take_reply(self, reply: Message | None) -> None:
        self.held_since = perf_counter()
        self.reply, self.timing = reply, self.relay.timing()
        if reply:
            self.reply_class, self.reply_is_complete = class_of(reply.status), self.relay.reply_is_complete
        if self.correlation:
            self.correlation.take_reply(reply)

    @property
    def never_reached_service(self) -> bool:
        return isinstance(self.upstream_error, Unreachable)

    @property
    def reply_waits_for_verdict(self) -> bool:
        """It does in `strict` mode, and where the checks are done at once."""
        return self.holds_reply or not any(check.takes_time for check in self.checks)

    @property
    def only_store_is_left(self) -> bool:
        """No check has failed, so nothing can replace the reply. It need not wait for a store across the network."""
        if not (self.keeps_records and self.services.store.is_shared):
            return False
        return not any(any_failed(check.judgement.assessment.findings) for check in self.checks)

    @property
    def nearest_contract(self) -> Enforced | None:
        """The first that the request matches, or else the one whose base path fits best."""
        if self.matched.endpoints:
            return self.catalog.contracts[self.matched.endpoints[0].endpoint.contract]
        return self.catalog.nearest_to(self.matched.target.path)

    def refuse(self, problem: Problem, outcome: RequestOutcome) -> None:
        """In the words of the contract that refuses, if it has `refusal`."""
        named = (each for each in self.catalog.contracts if each.name == problem.members.get("contract"))
        nearest = self.nearest_contract
        contract = next(named, nearest.derived.contract if nearest else None)
        self.answer(shaped(problem, contract.refusal) if contract and contract.refusal else problem, outcome)

    def answer(self, problem: Problem, outcome: RequestOutcome) -> None:
        if outcome is RequestOutcome.BLOCKED:
            self.overhead = perf_counter() - self.began
        self.outcome, self.own_status = outcome, problem.status
        self.relay.answer(problem)
