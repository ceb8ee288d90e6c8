"""The part of `postcondition` that concerns links: a reply must offer the calls that are legal next for its caller.

Links to paths that no transition has, and links for reading, are navigation and are left alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from monitor.engine.checks.precondition import arc_status
from monitor.engine.context import Context
from monitor.engine.evidence.conditions import FailedCondition
from monitor.engine.excuses.failures import WrongLinks
from monitor.engine.excuses.table import excuse
from monitor.engine.findings import Finding
from monitor.engine.messages.links import Link, offered_links
from monitor.engine.probing import SansIO, Snapshot
from monitor.engine.questions.repeat import first_call_arcs
from monitor.language.expression import distinct
from monitor.language.unknown import DEPENDS_ON_REQUEST, Truth, Unknown, both, either
from monitor.language.values import Evaluated, Value
from monitor.model.checks import Kind
from monitor.model.entities import MachineBinding
from monitor.model.routing import normalised_paths
from monitor.model.states import all_active
from monitor.model.steps import Arc

_LinksByPath = dict[tuple[str, ...], list[Link]]


@dataclass(frozen=True)
class NextCall:
    """A call that has transitions on this instance, and whether this caller may make it now."""

    method: str
    path: str
    arcs: list[Arc]
    is_legal: Truth

    def __str__(self) -> str:
        return f"{self.method} {self.path}"


def next_calls(
    context: Context, binding: MachineBinding, memory: Mapping[str, Value]
) -> SansIO[tuple[Snapshot, list[NextCall]]]:
    arcs_by_call = _arcs_by_call(context, binding)
    guards = [guard for arcs in arcs_by_call.values() for arc in arcs for guard in arc.guards]
    plan = distinct([binding.machine.resources, *(guard.expression.resources for guard in guards)])
    seen = yield from context.observer.probe(plan)

    def of_any_request(name: str) -> Evaluated:
        return DEPENDS_ON_REQUEST if name.startswith("request.") else context.exchange.given(name)

    snapshot = seen.with_memory(memory).with_givens(of_any_request)
    calls = [
        NextCall(method, path, arcs, _is_legal(context, binding, arcs, snapshot))
        for (method, path), arcs in arcs_by_call.items()
    ]
    return snapshot, calls


def _arcs_by_call(context: Context, binding: MachineBinding) -> dict[tuple[str, str], list[Arc]]:
    calls: dict[tuple[str, str], list[Arc]] = {}
    for transition in binding.machine.transitions:
        route, arcs = transition.route, [arc for arc in transition.arcs if arc.sources]
        if route and arcs and context.names(route.template.variables):
            path = route.template.expand(context.variables).partition("?")[0]
            calls.setdefault((route.method, path), []).extend(arcs)
    return calls


def _is_legal(context: Context, binding: MachineBinding, arcs: list[Arc], snapshot: Snapshot) -> Truth:
    """A call is legal if it is with the right request."""
    truth: Truth = False
    for arc in arcs:
        is_enabled = arc_status(binding, arc, snapshot, context.clocks, snapshot.now).is_enabled
        if is_enabled is DEPENDS_ON_REQUEST:
            is_enabled = True
        truth = either(truth, both(is_enabled, context.permits(arc.transition)))
    return truth


def check_links(context: Context, binding: MachineBinding, after: Snapshot) -> SansIO[list[Finding]]:
    if not context.names(binding.machine.key) or not _must_have_links(context, binding):
        return []
    snapshot, calls = yield from next_calls(context, binding, after.memory)
    links_by_path = _links_by_path(context)
    offers = [(call, _links_to(call.method, call.path, links_by_path)) for call in calls]
    missing = [call for call, links in offers if not links and _must_be_offered(call, snapshot)]
    illegal = [call for call, links in offers if _is_wrongly_offered(call, links, calls)]
    attribution = context.endpoint.whole_attribution
    if not missing and not illegal:
        return [Finding(Kind.POSTCONDITION, attribution, _all_known(calls))]
    finding = Finding(Kind.POSTCONDITION, attribution, False, _cause(missing, illegal))
    offered = [call.arcs for call, links in offers if links]
    return excuse(WrongLinks(binding.machine, snapshot, offered, bool(illegal)), [finding])


def _must_have_links(context: Context, binding: MachineBinding) -> bool:
    """The instance's own resource must have them. Any other reply is checked only if it links to one of its calls."""
    endpoint, reply = context.endpoint, context.exchange.reply
    assert reply
    is_root = any(root.shape == endpoint.route.template.shape for root in binding.machine.roots)
    if is_root and not endpoint.is_write and isinstance(reply.body, dict):
        return True
    links_by_path = _links_by_path(context)
    return any(_links_to(method, path, links_by_path) for method, path in _arcs_by_call(context, binding))


def _links_by_path(context: Context) -> _LinksByPath:
    assert context.exchange.reply
    prefix = context.settings.upstream_prefix
    links_by_path: _LinksByPath = {}
    for link in offered_links(context.exchange.reply, context.exchange.call.path):
        links_by_path.setdefault(_normal(link.path.removeprefix(prefix)), []).append(link)
    return links_by_path


def _links_to(method: str, path: str, links_by_path: _LinksByPath) -> list[Link]:
    return [link for link in links_by_path.get(_normal(path), ()) if link.method in ("", method)]


def _normal(path: str) -> tuple[str, ...]:
    return tuple(normalised_paths(path)[0])


def _must_be_offered(call: NextCall, snapshot: Snapshot) -> bool:
    """A call that is legal only as a repeat need not be."""
    is_first_call = any(all_active(arc.sources, snapshot) is True for arc in first_call_arcs(call.arcs))
    return call.is_legal is True and is_first_call


def _is_wrongly_offered(call: NextCall, links: list[Link], calls: list[NextCall]) -> bool:
    if call.is_legal is not False or not links:
        return False
    # Without a method, a link stands for whichever call on its path is legal.
    path_has_legal_call = any(other.path == call.path and other.is_legal is not False for other in calls)
    return not path_has_legal_call or any(link.method for link in links)


def _all_known(calls: list[NextCall]) -> Truth:
    return next((call.is_legal for call in calls if isinstance(call.is_legal, Unknown)), True)


def _cause(missing: list[NextCall], illegal: list[NextCall]) -> FailedCondition:
    values = {}
    if missing:
        values["missing"] = list(map(str, missing))
    if illegal:
        values["not legal"] = list(map(str, illegal))
    return FailedCondition("the links are not the calls that are legal next", "links == legal calls", values=values)
