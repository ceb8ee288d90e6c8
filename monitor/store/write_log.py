"""The writes that have ended in this process, for as long as a check may ask about them."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from monitor.engine.questions.conflicts import AccessSet

MAX_WRITES = 5_000
MAX_TOKENS = 100_000


class EndedWrite(NamedTuple):
    """`number` counts the writes that have ended."""

    number: int
    ended_at: float
    writer: AccessSet
    tokens: set[str]


class WriteLog:
    """Its size is bounded. A check that reaches back to a write that did not fit is taken to have had a conflict."""

    def __init__(self) -> None:
        self._writes: deque[EndedWrite] = deque()
        self._tokens = 0
        self.last_lost: EndedWrite | None = None

    def add(self, write: EndedWrite) -> None:
        self._writes.append(write)
        self._tokens += len(write.tokens)
        while len(self._writes) > MAX_WRITES or self._tokens > MAX_TOKENS:
            self.last_lost = self._drop_oldest()

    def forget_while(self, is_old: Callable[[EndedWrite], bool]) -> None:
        while self._writes and is_old(self._writes[0]):
            self._drop_oldest()

    def _drop_oldest(self) -> EndedWrite:
        write = self._writes.popleft()
        self._tokens -= len(write.tokens)
        return write

    def newest_first(self) -> Iterator[EndedWrite]:
        return reversed(self._writes)
