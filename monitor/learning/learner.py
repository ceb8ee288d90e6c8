"""Take in traffic without end, in bounded memory, and give a draft at any time.

The latest traffic is kept whole, in a *window*, and is gone through afresh for each draft. So a route that is
recognised late still gets its early calls. Once the window is full, only its examples are kept.
"""

import math
import threading
from dataclasses import dataclass

from monitor.learning.evidence.histories import Histories
from monitor.learning.evidence.index import Index
from monitor.learning.evidence.pool import Pool
from monitor.learning.rules.draft import Draft
from monitor.learning.rules.inference import infer
from monitor.learning.survey.api import Api
from monitor.learning.survey.description import Description
from monitor.learning.survey.surveyor import survey
from monitor.recording.entries import Entry, Run

MAX_WINDOW = 40_000_000
"""Bytes of entries: about 25,000 with small bodies."""
OVERLAP = 0.05
"""This share of a full window stays for the next, on each side of the cut, to show which writes overlapped there."""
SURVEY_EVERY = 10
"""Windows. Between those, the API is surveyed again only if it has left many calls unexplained."""


@dataclass
class _Known:
    """What has come of the windows so far."""

    api: Api
    pool: Pool
    until: float = -math.inf
    unknown_calls: int = 0
    windows: int = 0


class Learner:
    """One thread may add traffic while another drafts."""

    def __init__(self, description: Description) -> None:
        self.calls = 0
        self._description = description
        self._known = _Known(Api(), Pool())
        self._window: list[Entry] = []
        self._gaps: list[int] = []
        """Positions in the window before which calls may be missing."""
        self._size = 0
        self._lock = threading.Lock()

    def add(self, item: Entry | Run) -> None:
        if isinstance(item, Run):
            if not item.is_reload and self._window:
                self._gaps = [*self._gaps, len(self._window)]
            return
        self.calls += not item.is_probe
        self._window.append(item)
        self._size += item.size
        if self._size > MAX_WINDOW:
            self._fold()

    def flush(self) -> None:
        """Nothing is buffered."""

    def recent(self) -> list[Entry]:
        return sorted(self._window, key=lambda entry: entry.began)

    def api(self) -> Api:
        return self._known.api.extended(survey(self.recent(), self._description))

    def draft(self) -> Draft:
        with self._lock:
            known, window, gaps = self._known, list(self._window), self._gaps
            pool = known.pool.copy()
        api = known.api.extended(survey(sorted(window, key=lambda entry: entry.began), self._description))
        _gather(window, gaps, api, pool, known.until, math.inf)
        return infer(api, pool, self._description)

    def _fold(self) -> None:
        known, window = self._known, self._window
        margin = int(OVERLAP * len(window))
        cut = window[-margin].began if margin else math.inf
        is_due = known.windows % SURVEY_EVERY == 0 or known.unknown_calls > OVERLAP * len(window)
        api = self.api() if is_due else known.api
        pool = known.pool.copy()
        unknown_calls = _gather(window, self._gaps, api, pool, known.until, cut)
        dropped = len(window) - 2 * margin
        with self._lock:
            self._known = _Known(api, pool, cut if margin else -math.inf, unknown_calls, known.windows + 1)
            self._window, self._gaps = window[dropped:], [gap - dropped for gap in self._gaps if gap > dropped]
        self._size = sum(entry.size for entry in self._window)


def _gather(window: list[Entry], gaps: list[int], api: Api, pool: Pool, start: float, end: float) -> int:
    """Returns how many writes the API does not explain. No history runs across a gap."""
    unknown_calls = 0
    for first, last in zip([0, *gaps], [*gaps, len(window)], strict=True):
        index = Index(window[first:last], api)
        unknown_calls += index.unknown_calls
        bounds = start if first == 0 else -math.inf, end if last == len(window) else math.inf
        for example in Histories(index, api).examples(*bounds):
            pool.add(example)
    for entry in window if api.listings else ():
        is_page = entry.status == 200 and not entry.is_probe and start <= entry.began < end
        if is_page and (listing := api.listing_at(entry.method, entry.target)):
            pool.pages[listing].add(listing, entry)
    return unknown_calls
