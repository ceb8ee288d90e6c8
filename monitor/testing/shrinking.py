"""Shorten the sequence of calls that led to a fault."""

from collections.abc import Awaitable, Callable
from dataclasses import replace

from monitor.testing.guard import Forbidden
from monitor.testing.instances import Instance, PlannedCall

MAX_REPLAYS = 39

Call = Callable[[Instance, PlannedCall], Awaitable[None]]
"""Makes the call, and then probes the instance."""


async def shrink(failed: Instance, another: Callable[[], Instance], call: Call) -> Instance:
    """Leave out one call at a time, on another instance, for as long as the same fault shows.

    The first call stays, since it creates the instance, and so does the last, which shows the fault.
    """
    wanted = failed.faults[0].signature
    position = len(failed.calls) - 2
    for _ in range(MAX_REPLAYS):
        if position <= 0:
            break
        trial = await _replay(another(), failed.calls[:position] + failed.calls[position + 1 :], call)
        if trial.faults and trial.faults[0].signature == wanted:
            failed = trial
        position = min(position, len(failed.calls) - 1) - 1
    return failed


async def _replay(trial: Instance, calls: list[PlannedCall], call: Call) -> Instance:
    for planned in calls:
        if trial.faults:
            break
        try:
            await call(trial, replace(planned, payload=planned.payload.naming(planned.rule, trial.ids)))
        except Forbidden:
            break
    return trial
