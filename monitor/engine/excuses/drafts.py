"""The rows that excuse a failure because the contract admits that it does not know."""

from monitor.engine.excuses.failures import AnyFailure
from monitor.engine.excuses.rulings import NOT_COVERED
from monitor.engine.probing import agree, existence
from monitor.model.states import all_active
from monitor.model.steps import Arc


def state_is_not_covered(failure: AnyFailure) -> bool:
    """The call met a state that is neither in `from` nor in `illegal_in`."""
    return any(finding.truth is NOT_COVERED for finding in failure.admission.findings)


def transition_is_tentative(failure: AnyFailure) -> bool:
    """The service refused the call or went elsewhere. A success that did nothing is a fault all the same."""
    arcs = [arc for arc in failure.admission.all_arcs if arc.transition.tentative]
    reply_class = failure.context.reply_class
    if not arcs or not reply_class.is_accepted:
        return bool(arcs) and reply_class.is_client_error
    has_reached_target = any(all_active(arc.targets, failure.after) is True for arc in arcs)
    return not has_reached_target and any(_has_moved(failure, arc) for arc in arcs)


def _has_moved(failure: AnyFailure, arc: Arc) -> bool:
    if not arc.sources:
        return any(existence(failure.after).values())
    return not agree(failure.context.before, failure.after, failure.context.endpoint.machines)
