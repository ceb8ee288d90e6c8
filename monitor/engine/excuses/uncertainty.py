"""The rows that excuse a failure because the monitor cannot be sure of what it saw."""

from monitor.engine.excuses.failures import (
    AcceptedWrongCaller,
    AnyFailure,
    BrokenAlways,
    BrokenPromise,
    EarlyTransition,
    PolledFailure,
    RecordedFailure,
)
from monitor.language.evaluator import compile_test
from monitor.language.expression import Resources
from monitor.language.nodes import Aspect, Node, Probe, all_of, any_of, negation
from monitor.language.scope import NOT_PROBED
from monitor.language.unknown import Truth, Unknown, negate


def token_has_just_expired(failure: AcceptedWrongCaller) -> bool:
    """Many frameworks accept a token for some minutes more, and the contract has not said whether this one does."""
    caller, rules = failure.context.exchange.call.caller, failure.context.endpoint.rules
    if isinstance(caller, Unknown):
        return False
    return any(role in rule.actors for rule in rules for role in caller.lapsed_roles)


def instance_is_gone(failure: BrokenAlways) -> Truth:
    """Nothing is promised of an instance that does not exist."""
    is_gone = any_of(_all_absent(resources) for resources in _signs_of_life(failure) if resources)
    truth = compile_test(is_gone)(failure.after)
    # A failure that stands makes the next round probe the whole state, and that round can tell.
    return False if truth is NOT_PROBED else truth


def _signs_of_life(failure: BrokenAlways) -> list[Resources]:
    """Groups of resources. The instance is gone if all of any one group are absent."""
    machine = failure.machine
    groups = [machine.state_resources]
    groups += [state.resources for state in machine.active_states(failure.after) if state.final]
    main = min(machine.state_resources, key=lambda resource: len(resource.template.segments), default=None)
    if main and main in failure.condition.bodies:
        groups.append((main,))
    return groups


def _all_absent(resources: Resources) -> Node:
    return all_of(negation(Probe(resource, Aspect.EXISTS)) for resource in resources)


def unstable_after_call(failure: PolledFailure) -> bool:
    """No two snapshots in a row agreed, so each of them may have been torn."""
    return not failure.is_confirmed


def call_may_be_illegal(failure: BrokenPromise) -> Truth:
    """Nothing is promised of an illegal call, and a failed probe may have left open whether this was one."""
    return negate(failure.admission.is_legal)


def call_may_be_unseen(failure: EarlyTransition) -> bool:
    """A call can leave the state as well, and it may have gone through a replica that shares no store with this one."""
    if failure.settings.sees_every_write:
        return False
    triggered = [transition for transition in failure.machine.transitions if transition.route]
    return any(arc.leaves(failure.state) for transition in triggered for arc in transition.arcs)


def unstable_before_call(failure: AnyFailure) -> bool:
    """The call looked illegal each time, but never in the same state twice in a row."""
    return failure.admission_was_unstable


def reply_is_streaming(failure: AnyFailure) -> bool:
    """The service may do its work while it sends the rest of the reply."""
    return failure.context.reply_is_streaming


def another_write_conflicts(failure: AnyFailure) -> Truth:
    """`questions/conflicts.py` says which writes count. While the store is down, nobody can tell."""
    return failure.conflict


def earlier_write_may_lag(failure: AnyFailure) -> Truth:
    """Reads lag by up to `within`, and no check has seen all that a recent write to the instance did."""
    return failure.follows_lagging_write


def route_is_ambiguous(failure: AnyFailure) -> bool:
    """With `%2F` or a method override the request fits two operations, and only the service knows which it ran."""
    return failure.context.exchange.call.ambiguous_route


def service_may_misread(failure: AnyFailure) -> bool:
    """The service may ignore a method override, or take `;v=2` for part of an id. The client is judged all the same."""
    call, endpoint = failure.context.exchange.call, failure.context.endpoint
    has_matrix_parameter = ";" in call.path and bool(endpoint.rules) and not endpoint.contract.exact_paths
    return call.sent_as is not None or has_matrix_parameter


def secrets_are_masked(failure: RecordedFailure) -> bool:
    """A recording has a stand-in for each password, so a clause on its length would fail."""
    return failure.settings.secrets_are_masked
