"""The process around a monitor: its event loop and its signals."""

import asyncio
import contextlib
import gc
import resource
import signal
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


def run_loop(main: Coroutine[Any, Any, T]) -> T:
    try:
        from uvloop import new_event_loop
    except ModuleNotFoundError:
        from asyncio import new_event_loop  # type: ignore[assignment]
    # Each request in flight takes two descriptors, and the usual soft limit is 1,024.
    with contextlib.suppress(ValueError, OSError):
        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 1 << 20), hard))
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        return runner.run(main)


def settle_memory() -> None:
    """What is loaded by now stays for good, so the collector need not walk it again and again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(10_000, 20, 20)


def stop_signal() -> asyncio.Event:
    """Set by SIGTERM or SIGINT. A second one ends the process at once."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    stopping = (signal.SIGTERM, signal.SIGINT)

    def on_signal() -> None:
        stop.set()
        for number in stopping:
            signal.signal(number, signal.SIG_DFL)

    for number in stopping:
        loop.add_signal_handler(number, on_signal)
    return stop
