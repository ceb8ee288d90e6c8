"""Expectations of partner calls that nothing can satisfy."""

from monitor.analysis.prover import NoWorld, Prover
from monitor.language.nodes import TRUE, Given, Local, Loop, Node, all_of, negation
from monitor.model.calls import Expectation
from monitor.model.rules import Rule


def _free(node: Node, bound: frozenset[str] = frozenset()) -> Node:
    """`call`, and the item of a `repeat`, may be anything."""
    if isinstance(node, Local) and node.name not in bound:
        return Given(f"{node.name}@call")
    return node.mapped(lambda arg: _free(arg, bound | {node.variable} if isinstance(node, Loop) else bound))


def _conditions(each: Expectation) -> Node:
    return all_of(_free(e.node) for e in (each.condition, each.call and each.call.where) if e)


def check_calls(rule: Rule, prover: Prover) -> None:
    if rule.calls is None:
        return
    guard = all_of(clause.expression.node for clause in rule.requires)
    bans = [each for each in (rule.calls, *rule.calls.members) if each.never and each.call]
    for each in (each for each in rule.calls.walk() if not each.never):
        if (call := each.call) is None:
            continue
        same = (
            b
            for b in bans
            if b.call
            and (b.call.partner, b.call.method, b.call.template.shape)
            == (call.partner, call.method, call.template.shape)
        )
        wanted = all_of([guard, _conditions(each), _free(call.reply.node) if call.reply else TRUE])
        if prover.is_impossible(wanted, each.place, f"a call can be `{call}`"):
            why = "its conditions are never true"
        elif prover.find(all_of([wanted, *(negation(_conditions(ban)) for ban in same)])) is NoWorld.IMPOSSIBLE:
            why = "a `never` forbids it"
        else:
            continue
        prover.diagnostics.error("impossible-call", f"no call can be the expected `{call}`: {why}", each.place)
