"""A learner under test, in front of a service."""

import contextlib

from monitor.cli.learn import learn
from monitor.cli.run import options_from
from monitor.learning.live import LiveLearning
from monitor.learning.output import Output
from monitor.learning.survey.description import Description
from monitor.telemetry.logs import make_log
from tests.support.running import Lines, Running


class Learning(Running):
    def __init__(self, http, live, log):
        super().__init__(http, live.monitor, log)
        self.live = live

    async def caught_up(self):
        await self.live.settle()


@contextlib.asynccontextmanager
async def learning(http, upstream, path, *flags, description=None):
    """The contract is at `path` afterwards."""
    arguments = ["-o", path, "--upstream", upstream, "--listen", "0", "--admin", "0", *flags]
    options = options_from({**learn.make_context("learn", list(map(str, arguments))).params, "contracts": ()})
    log = Lines()
    async with LiveLearning(options, make_log(log, colour=False), description or Description(), Output(path)) as live:
        yield Learning(http, live, log)
    assert not log.events("internal_error") and not log.events("reload_failed"), log.text
    assert not live.progress.latest.draft.faults, live.progress.latest.draft.faults


async def teach(running, play, rounds):
    """Test clients are much faster than real ones, so the learner gets time for the first few rounds."""
    for number in range(rounds):
        await play()
        if number in (0, 1, 3, 7, 15):
            await running.caught_up()
