"""The rows that excuse a failure because the call is, or may be, a repeat under its idempotency key."""

from monitor.engine.excuses.failures import AnyFailure, RefusalStatus
from monitor.engine.probing import agree, existence
from monitor.model.entities import MachineBinding
from monitor.model.steps import Arc


def repeat_may_be_refused(failure: RefusalStatus) -> bool:
    """A service may answer a used key with a 409 or 422, or while the first call is still running."""
    return failure.context.earlier_call is not None and failure.context.reply_class.is_client_error


def first_call_may_be_unseen(failure: AnyFailure) -> bool:
    """A success changed nothing, under a key that may have succeeded before the monitor started."""
    context, after = failure.context, failure.after
    if context.idempotency_key is None or context.is_repeat or not context.reply_class.is_accepted:
        return False
    has_changed = not agree(context.before, after, context.endpoint.machines) or any(
        condition.test(after) is False for condition in context.endpoint.clauses.steady_conditions
    )
    if has_changed or context.earlier_call:
        return not has_changed
    return not any(_shows_no_first_call(failure, binding, arcs) for binding, arcs in failure.admission.arcs.items())


def _shows_no_first_call(failure: AnyFailure, binding: MachineBinding, arcs: tuple[Arc, ...]) -> bool:
    """An order that is still `open` cannot have been canceled before, if nothing leads back to `open`."""
    machine, after = binding.machine, failure.after
    if not arcs or machine.remembers:
        return False
    if not any(arc.sources for arc in arcs):
        exists = existence(after)
        is_absent = all(exists.get(resource) is False for resource in machine.state_resources)
        return is_absent and not machine.active_states(after)  # or else it may have been created, and deleted since
    return all(any(state.active(after) is True and not machine.can_recur(state) for state in arc.left) for arc in arcs)
