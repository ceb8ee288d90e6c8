"""Learn behind the proxy: keep the scouting contract up with the traffic, and write the draft as it grows."""

import asyncio
import tempfile
import time
from collections import Counter
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from monitor.admin.app import Learning
from monitor.engine.reports import Report
from monitor.learning.learner import Learner
from monitor.learning.output import Output, OutputError
from monitor.learning.progress import Progress
from monitor.learning.publishing import Result, result_of
from monitor.learning.scouting import NAME, scouting_contract
from monitor.learning.survey.api import Api
from monitor.learning.survey.description import Description
from monitor.model.checks import Mode, Policy
from monitor.model.derivation import derive
from monitor.sidecar.monitor import Monitor
from monitor.sidecar.options import Options
from monitor.telemetry import Telemetry
from monitor.telemetry.logs import Log

MIN_PAUSE, MAX_PAUSE = 0.05, 60.0
REST_FOR_WORK = 9
"""It rests nine times as long as a draft took, since drafting competes with traffic for the interpreter."""
WRITE_EVERY = 10.0
_ABOUT_SCOUTING = ("reloaded", "mostly_unmatched", "contract_warning")


class _WithoutScouting:
    """The log, less what it would say of a contract that the user never wrote."""

    def __init__(self, log: Log) -> None:
        self._log = log

    def info(self, event: str, **fields: Any) -> None:
        if event not in _ABOUT_SCOUTING:
            self._log.info(event, **fields)

    def warning(self, event: str, **fields: Any) -> None:
        if event not in _ABOUT_SCOUTING:
            self._log.warning(event, **fields)

    def error(self, event: str, **fields: Any) -> None:
        self._log.error(event, **fields)


class _WithoutVerdicts(Telemetry):
    def record(self, report: Report) -> None:
        """Nobody is judged yet."""


class LiveLearning:
    """Serves while it is entered, and writes the last draft when it is left. Entering raises StartupError."""

    monitor: Monitor

    def __init__(self, options: Options, log: Log, description: Description, output: Output) -> None:
        self.telemetry = _WithoutVerdicts(_WithoutScouting(log))
        self.learner, self.progress = Learner(description), Progress()
        self._options, self._description, self._output = options, description, output
        self._exits = AsyncExitStack()
        self._scouting_text = scouting_contract(Api(), {})
        self._written_at, self._written_calls = 0.0, 0
        self._has_written = False
        self._drafting = asyncio.Lock()

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as exits:
            self._scouting = Path(exits.enter_context(tempfile.TemporaryDirectory()), f"{NAME}.yaml")
            self._scouting.write_text(self._scouting_text)
            options = replace(self._options, contracts=(str(self._scouting),), policy=Policy(Mode.FLAG, Mode.FLAG))
            self.monitor = await exits.enter_async_context(Monitor(options, self.telemetry, [self.learner]))
            self.monitor.learning = Learning(self.progress.shown())
            exits.callback(asyncio.create_task(self._keep_up()).cancel)
            self._exits = exits.pop_all()
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        """Raises OutputError."""
        await self._exits.aclose()
        result = await asyncio.to_thread(result_of, self.learner, self._description, self._output.path)
        self.progress.note(result)
        self._save(result)
        self.telemetry.log.info("learned", file=str(self._output.path), **result.counts)

    async def _keep_up(self) -> None:
        while True:
            began = time.perf_counter()
            try:
                await self._catch_up()
            except Exception as error:
                self.telemetry.fault(NAME, error)
                await asyncio.sleep(WRITE_EVERY)
            await asyncio.sleep(min(MAX_PAUSE, max(MIN_PAUSE, REST_FOR_WORK * (time.perf_counter() - began))))

    async def settle(self) -> None:
        """Catch up with all the calls that have been answered, as a pause in the traffic would let it."""
        services = self.monitor.services
        await asyncio.gather(*services.background)
        while services.recorder and not services.recorder.is_idle:
            await asyncio.sleep(MIN_PAUSE / 10)
        await self._catch_up()

    async def _catch_up(self) -> None:
        """With the traffic that has reached the learner."""
        async with self._drafting:
            result, was_settled, is_news = self.progress.latest, self.progress.has_settled, False
            if self.learner.calls > (result.calls if result else 0):
                result = await asyncio.to_thread(result_of, self.learner, self._description, self._output.path)
                is_news = self.progress.note(result)
                for fault in result.draft.faults:
                    self.telemetry.fault(NAME, fault)
                await self._scout(result)
                self._show(result, is_news, was_settled)
            if (
                result
                and result.calls > self._written_calls
                and (is_news or time.monotonic() >= self._written_at + WRITE_EVERY)
            ):
                self._write(result)

    async def _scout(self, result: Result) -> None:
        text = scouting_contract(result.draft.api, result.draft.lag_by_entity)
        if text != self._scouting_text:
            self._scouting_text = text
            self._scouting.write_text(text, errors="backslashreplace")
            await self.monitor.reloader.reload_now()

    def _show(self, result: Result, is_news: bool, was_settled: bool) -> None:
        fired: Counter[tuple[str, ...]] = Counter()
        for machine in result.draft.machines:
            for rule in machine.transitions:
                fired[machine.entity.name, rule.name] += rule.count
        self.monitor.learning = Learning(self.progress.shown(), derive(result.contract, Policy()), fired)
        if is_news:
            states = {
                machine.entity.name: [state.name for state in machine.all_states] for machine in result.draft.machines
            }
            self.telemetry.log.info("learning", **result.counts, machines=states)
        elif self.progress.has_settled and not was_settled:
            detail = f"new traffic adds nothing; stop with Ctrl-C, and read {self._output.path}"
            self.telemetry.log.info("learning_settled", quiet_calls=self.progress.quiet_calls, detail=detail)

    def _save(self, result: Result) -> None:
        """A draft from an earlier day is not replaced by one that has nothing yet. Raises OutputError."""
        if result.draft.rules or self._has_written or not self._output.path.exists():
            self._output.write(result.text)
            self._has_written = True

    def _write(self, result: Result) -> None:
        earlier = self._output.path
        self._written_at, self._written_calls = time.monotonic(), result.calls
        try:
            self._save(result)
        except OutputError as error:
            self.telemetry.sampled_log.notice("draft_not_written", {}, "error", detail=str(error))
        if self._output.path != earlier:
            detail = f"{earlier} has been edited, so the draft now goes to {self._output.path}"
            self.telemetry.log.warning("draft_moved", detail=detail)
