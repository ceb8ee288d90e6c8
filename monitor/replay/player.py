"""Play each recorded exchange into the pipeline at the time at which it began."""

import asyncio
from collections.abc import Iterable
from dataclasses import replace

from monitor.engine.evidence.masking import Masker
from monitor.engine.settings import Settings
from monitor.model.checks import MODES, Policy
from monitor.model.contract import Contract
from monitor.model.derivation import derive
from monitor.proxy.catalog import Catalog, Enforced
from monitor.proxy.context import RequestContext
from monitor.proxy.deadlines import DeadlineWatcher
from monitor.proxy.pipeline import serve
from monitor.recording.entries import Entry, Run
from monitor.replay.probes import NoProbes, RecordedServices
from monitor.replay.results import Results
from monitor.replay.stand_ins import (
    AFTER_TIES,
    MAX_DRIFT,
    PLAYING,
    Clock,
    Playing,
    RecordedIdentity,
    RecordedRelay,
    RecordedTraffic,
)
from monitor.replay.virtual_time import VirtualLoop
from monitor.replay.window import StandIns, Window
from monitor.store.interface import Store
from monitor.store.memory import MemoryRecords
from monitor.upstream.probe_headers import ProbeHeaders
from monitor.wire.buffers import BufferBudget

MAX_INSTANCES = 500_000
SWEEP_EVERY = 1.0
_NO_LIMIT = 1 << 60


def replay(contracts: list[Contract], fingerprint: str, traffic: Iterable[Entry | Run], masker: Masker) -> Results:
    """`fingerprint` is that of the contracts' files. Raises TrafficError."""
    own = [contract for contract in contracts if not contract.partner]
    contracts = own or [replace(contract, partner="") for contract in contracts]
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(_play(contracts, fingerprint, Window(iter(traffic)), masker))


async def _play(contracts: list[Contract], fingerprint: str, window: Window, masker: Masker) -> Results:
    results, catalogs = Results(), dict[Run, Catalog]()
    run, stretch = _as_replayed(Run(), fingerprint), None
    while item := window.next():
        if isinstance(item, Entry):
            if run not in catalogs:
                catalogs[run] = _catalog(contracts, run, masker, results)
            stretch = stretch or _Stretch(catalogs[run], window, results, item.began, is_own=bool(run.contracts))
            await stretch.play(item)
            continue
        earlier, run = run, _as_replayed(item, fingerprint)
        if stretch and (run != earlier or not item.is_reload):
            await stretch.finish()
            stretch = None
        if not item.is_reload:
            window.pass_gap()
    if stretch:
        await stretch.finish()
    if not catalogs:
        _catalog(contracts, run, masker, results)  # so that the results name every requirement
    return results


def _as_replayed(run: Run, fingerprint: str) -> Run:
    """Other contracts than those that were in force can only flag: the calls have reached the service already."""
    if run.contracts == fingerprint:
        return replace(run, is_reload=False)
    return replace(run, contracts="", mode="flag", max_mode="flag", fail_closed=False, is_reload=False)


class _AnyVariable(dict[str, str]):
    """No probe is sent, so its credentials need not be at hand."""

    def get(self, name: str, default: object = None) -> str:
        return "-"


def _catalog(contracts: list[Contract], run: Run, masker: Masker, results: Results) -> Catalog:
    settings = Settings(masker, run.clock_skew, run.fail_closed, run.upstream_prefix)
    settings = replace(settings, sees_every_write=run.sees_every_write, secrets_are_masked=True)
    enforced = []
    for contract in contracts:
        derived = derive(contract, Policy(MODES[run.mode], MODES[run.max_mode]))
        headers = ProbeHeaders(contract, "", _AnyVariable(), masker)
        identity = RecordedIdentity(contract.actors) if contract.actors else None
        enforced.append(Enforced(derived, settings, headers, identity, results.metrics_of(derived)))
    return Catalog(enforced)


class _Stretch:
    """The traffic from one gap to the next. What is remembered of instances lasts that long."""

    def __init__(self, catalog: Catalog, window: Window, results: Results, start: float, is_own: bool) -> None:
        """`is_own` says that these very contracts made the recording."""
        self._catalog, self._results, self._is_own = catalog, results, is_own
        self._clock = clock = Clock()
        clock.set(start)
        store = Store("memory", RecordedTraffic(clock), MemoryRecords(MAX_INSTANCES))
        self._services = RecordedServices(
            *(NoProbes(), store, results, _NO_LIMIT, BufferBudget(_NO_LIMIT)),
            now=clock.now,
            clock=clock,
            stand_ins=StandIns(window, catalog),
        )
        self._watcher = DeadlineWatcher(self._services, lambda: catalog)
        self._swept_at = start

    async def play(self, entry: Entry) -> None:
        await self._clock.wait_until(entry.began + AFTER_TIES)
        self._results.note(entry)
        if not entry.is_probe and self._is_judged(entry):
            self._services.in_background(self._serve(entry))
        is_time_to_sweep = entry.is_probe or (not self._is_own and entry.began >= self._swept_at + SWEEP_EVERY)
        if is_time_to_sweep and self._catalog.timelines:
            self._swept_at = entry.began
            self._services.in_background(self._sweep())

    def _is_judged(self, entry: Entry) -> bool:
        """A write that was rejected before it got its turn had no checks."""
        if not entry.was_rejected:
            return True
        return self._is_own and (entry.entered is not None or entry.method in ("GET", "HEAD"))

    async def _serve(self, entry: Entry) -> None:
        PLAYING.set(playing := Playing(entry))
        context = RequestContext(self._services, self._catalog, RecordedRelay(playing, self._clock))
        context.keep_request(entry.request)
        await serve(context)

    async def _sweep(self) -> None:
        await asyncio.sleep(MAX_DRIFT)
        while await self._watcher.sweep() and not self._is_own:
            pass

    async def finish(self) -> None:
        while self._services.background:
            await asyncio.wait(self._services.background)
