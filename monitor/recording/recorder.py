"""Hand live exchanges to a thread, which masks them and passes them on. Traffic never waits for it."""

import queue
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

from monitor.engine.evidence.masking import Masker
from monitor.recording.entries import Entry, Run
from monitor.recording.redaction import Redactor

MAX_WAITING = 32_000_000
"""Bytes of entries."""
_MICROSECOND = 1e-6


class Sink(Protocol):
    """Takes masked traffic: a file, or the learner."""

    def add(self, item: Entry | Run) -> None: ...

    def flush(self) -> None:
        """Nothing more is waiting just now."""


class Recorder:
    """If the thread falls behind, exchanges are dropped, and the gap is marked as the start of a new run."""

    def __init__(self, sinks: Sequence[Sink], masker: Masker, on_fault: Callable[[Exception], None]) -> None:
        """`on_fault` is called from the thread."""
        self.dropped = 0
        self._sinks = sinks
        self._redactor = Redactor(masker)
        self._on_fault = on_fault
        self._run = Run()
        self._has_gap = False
        self._last_turn = 0.0
        self._added = self._done = 0
        """In bytes. Each is written by one thread only."""
        self._waiting: queue.SimpleQueue[tuple[Entry | Run, Sequence[str], int] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    def begin(self, run: Run) -> None:
        self._run = replace(run, is_reload=False)
        self._waiting.put((self._run if self._has_gap else run, (), 0))
        self._has_gap = False

    @property
    def is_idle(self) -> bool:
        return self._added == self._done

    def turn(self, now: float) -> float:
        """The time at which a write enters. No two get the same, so that a replay lets them in in the same order."""
        self._last_turn = max(now, self._last_turn + _MICROSECOND)
        return self._last_turn

    def add(self, entry: Entry, secrets: Sequence[str] = ()) -> None:
        """`secrets` are those that only the contracts can tell."""
        # After a gap it waits for room to spare, so that one long gap does not become many short ones.
        room = MAX_WAITING // 2 if self._has_gap else MAX_WAITING
        if self._added - self._done > room:
            self.dropped += 1
            self._has_gap = True
            return
        if self._has_gap:
            self.begin(self._run)
        size = entry.size
        self._added += size
        self._waiting.put((entry, secrets, size))

    def _work(self) -> None:
        while task := self._waiting.get():
            item, secrets, size = task
            try:
                self._pass_on(self._redactor.entry(item, secrets) if isinstance(item, Entry) else item)
            except Exception as error:
                self._has_gap = True
                self._on_fault(error)
            self._done += size
        for sink in self._sinks:
            sink.flush()

    def _pass_on(self, item: Entry | Run) -> None:
        for sink in self._sinks:
            sink.add(item)
            if self._waiting.empty():
                sink.flush()

    def close(self, seconds: float) -> None:
        """Waits so long for the exchanges that are still in the queue."""
        self._waiting.put(None)
        self._thread.join(seconds)
