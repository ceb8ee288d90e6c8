"""What a call does to the record of an instance that has no `Timeline`."""

from dataclasses import replace

from monitor.engine.context import Context
from monitor.engine.findings import Assessment
from monitor.engine.tracking import memory
from monitor.engine.tracking.records import LAST_WRITE, Entry, Record
from monitor.model.entities import MachineBinding


def without_machine(context: Context, stored: Record) -> Record | None:
    """Its clock runs from the last write that the service accepted."""
    may_have_written = context.endpoint.is_write and context.forwarded and not context.reply_class.is_error
    if context.is_repeat or not may_have_written:
        return replace(stored, due=None) if stored.entries else None
    if context.reply_class.is_missing:
        return None
    timing = context.exchange.timing
    return Record(stored.variables, timing.replied, {LAST_WRITE: Entry.during(timing, context.settings.clock_skew)})


def with_memory(context: Context, assessment: Assessment, binding: MachineBinding, stored: Record) -> Record | None:
    """For a machine that remembers, after an exchange in which the monitor and the service kept in step."""
    steps = assessment.possible.get(binding)
    if steps is None and (not context.forwarded or context.reply_class.is_client_error or context.is_repeat):
        return replace(stored, due=None) if stored.memory and not stored.unsettled else None
    if not steps:
        return None
    remembered = memory.agreed_memory(binding.machine, steps, context.before, assessment.after)
    if not remembered:
        return None
    timing, skew = context.exchange.timing, context.settings.clock_skew
    return memory.record_after_success(binding.machine, stored, steps, remembered, timing, skew)
