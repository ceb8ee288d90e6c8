"""The full simulation: python -m tests.simulation [EXCHANGES [SEED]]"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from benchmarks.report import table
from tests.simulation.run import simulate
from tests.simulation.worlds import EVERY_WORLD, FAULTS, RACE_WORLDS, is_caught, race_score

exchanges, seed = map(int, [*sys.argv[1:], *["100000", "1"][len(sys.argv) - 1 :]])
with ProcessPoolExecutor(mp_context=get_context("fork")) as pool:
    results = pool.map(partial(simulate, exchanges=exchanges // len(EVERY_WORLD), seed=seed), EVERY_WORLD.values())
    tallies = dict(zip(EVERY_WORLD, results, strict=True))
table(
    ["World, with a correct service", "Exchanges", "Provider blamed", "Checks conclusive"],
    [[name, f"{tally.exchanges:,}", len(tally.blamed), f"{tally.conclusive:.1%}"] for name, tally in tallies.items()],
)
false_alarms = [violation for tally in tallies.values() for violation in tally.blamed]
print(*false_alarms[:10], sep="\n", end="")
missed = [fault for fault in FAULTS if not is_caught(fault, seed)]
print(f"Seeded faults caught: {len(FAULTS) - len(missed)} of {len(FAULTS)}", *missed)
blocked = sum(tally.legal_calls_blocked for tally in tallies.values())
print(f"Legal calls on carts that were blocked: {blocked}")
scores = {name: race_score(name, 10_000, seed) for name in RACE_WORLDS}
table(
    ["World, with a check-then-act race", "Rounds with damage", "Reported", "Other rounds blamed"],
    [[name, len(s.damaged), f"{s.share_reported:.1%}", len(s.blamed - s.damaged)] for name, s in scores.items()],
)
misses_races = any(score.share_reported < 0.95 for score in scores.values())
sys.exit(bool(false_alarms or missed or blocked or misses_races))
