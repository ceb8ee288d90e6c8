"""The links in a reply must be the calls that are legal next for its caller.

Links to paths that no transition has, and links for reading, are navigation and are left alone.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from urllib.parse import urljoin, urlsplit

from monitor.engine.admission import permits, weigh
from monitor.engine.case import Case
from monitor.engine.evidence import Evidence
from monitor.engine.exchange import Message
from monitor.engine.looking import Dialogue, Snapshot
from monitor.engine.postcondition import MOVED
from monitor.engine.verdicts import Finding
from monitor.language.expression import distinct
from monitor.language.unknown import Reason, Truth, Unknown, both, either
from monitor.language.values import Value
from monitor.model.checks import Kind
from monitor.model.endpoint import Part
from monitor.model.routing import spellings
from monitor.model.steps import Arc

Link = tuple[str, str]
"""A method and a path."""

_ANY_REQUEST = Unknown(Reason.BAD_VALUE, "it depends on the request")
_LINK_HEADER = re.compile(r'<([^<>]*)>((?:[^<"]|"[^"]*")*)')
_PARAMETER = re.compile(r';\s*(\w+)\s*=\s*(?:"([^"]*)"|([^\s;,]*))')


def _links(reply: Message) -> Iterator[dict[str, Value]]:
    for href, rest in _LINK_HEADER.findall(reply.headers.get("link", "")):
        yield {name.lower(): quoted or bare for name, quoted, bare in _PARAMETER.findall(rest)} | {"href": href}
    body = reply.body if isinstance(reply.body, dict) else {}
    for held in (body.get("links"), body.get("_links")):
        for rel, links in held.items() if isinstance(held, dict) else [(None, held)]:
            listed = links if isinstance(links, list) else [{"href": links} if isinstance(links, str) else links]
            yield from ({"rel": rel} | link for link in listed if isinstance(link, dict))


def _offered(case: Case, reply: Message) -> Iterator[tuple[str, list[str]]]:
    for link in _links(reply):
        if isinstance(href := link.get("href"), str) and link.get("rel") != "self":
            try:
                path = urlsplit(urljoin(case.exchange.call.path, re.sub(r"\{[?&].*", "", href))).path
            except ValueError:
                continue
            yield str(link.get("method") or "").upper(), spellings(path.removeprefix(case.settings.upstream_prefix))[0]


def _calls_on(case: Case, part: Part) -> dict[Link, list[Arc]]:
    machine = part.machine
    calls: dict[Link, list[Arc]] = {}
    for arc in (arc for transition in machine.transitions for arc in transition.arcs if arc.sources):
        if (route := arc.transition.route) and case.variables.keys() >= set(route.template.variables):
            calls.setdefault((route.method, route.template.expand(case.variables)), []).append(arc)
    return calls


def legal_calls(case: Case, part: Part) -> Dialogue[tuple[Snapshot, dict[Link, Truth]]]:
    machine, calls = part.machine, _calls_on(case, part)
    guards = (clause.expression.resources for arcs in calls.values() for arc in arcs for clause in arc.guards)
    seen = yield from case.observer.look(distinct([machine.resources, *guards]))
    earlier, given = case.before, case.exchange.given
    case.before = replace(
        seen, given=lambda name: _ANY_REQUEST if name.startswith("request") else given(name), memory=case.after.memory
    )
    try:
        legal = {call: _legality(case, part, arcs) for call, arcs in calls.items()}
    finally:
        case.before = earlier
    return seen, legal


def judge_links(case: Case, part: Part) -> Dialogue[list[Finding]]:
    machine, reply, endpoint = part.machine, case.exchange.reply, case.endpoint
    assert reply
    has_links = "link" in reply.headers or (isinstance(reply.body, dict) and reply.body.keys() & {"links", "_links"})
    is_home = not endpoint.is_write and any(root.shape == endpoint.route.template.shape for root in machine.roots)
    if not (has_links or (is_home and isinstance(reply.body, dict))) or not case.variables.keys() >= set(machine.key):
        return []
    calls = _calls_on(case, part)
    seen, legal = yield from legal_calls(case, part)
    offered = list(_offered(case, reply))
    named = {call: [m for m, path in offered if path == spellings(call[1])[0] and m in ("", call[0])] for call in calls}
    open_paths = {path for (_, path), truth in legal.items() if truth is not False}
    missing = [call for call, truth in legal.items() if truth is True and not named[call]]
    missing = [call for call in missing if any(not arc.repeat and _is_at(arc, seen) for arc in calls[call])]
    # Without a method, a link stands for whichever call on its path is legal.
    extra = [c for c, truth in legal.items() if truth is False and any(m or c[1] not in open_paths for m in named[c])]
    truth: Truth = (
        next((t for t in legal.values() if isinstance(t, Unknown)), True) if not (missing or extra) else False
    )
    for move in (
        move for move in machine.own_moves if truth is False and all(s.active(seen) is not False for s in move.targets)
    ):
        earlier_calls = {
            c for c, arcs in calls.items() if any(set(a.sources) <= set(move.sources[0].lineage) for a in arcs)
        }
        truth = MOVED if earlier_calls.issuperset(call for call in calls if named[call]) and extra else truth
    values = {
        name: [" ".join(call) for call in found]
        for name, found in (("missing", missing), ("not legal", extra))
        if found
    }
    evidence = Evidence("the links are not the calls that are legal next", "links == legal calls", values=values)
    return [Finding(Kind.POSTCONDITION, endpoint.whole_charge, truth, evidence)]


def _is_at(arc: Arc, seen: Snapshot) -> bool:
    return all(state.active(seen) is True for state in arc.sources)


def _legality(case: Case, part: Part, arcs: list[Arc]) -> Truth:
    truth: Truth = False
    for arc in arcs:
        enabled = weigh(case, part, arc, case.before.now).enabled
        truth = either(truth, both(True if enabled is _ANY_REQUEST else enabled, permits(arc.transition, case)))
    return truth
