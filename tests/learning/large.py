"""A recording of a million exchanges: some life cycles of the holiday service, again and again with new ids."""

import asyncio
import json
import os
import re
import subprocess
import sys
import time
from datetime import datetime, timedelta

from tests.learning import examples

EXCHANGES = 1_000_000
_ID = re.compile(r'(/holidays/|\\"id\\": \\")(\d+)')


def write_recording(directory, exchanges):
    """Returns its path, and how many of its exchanges are calls rather than probes."""
    seed, path = directory / "seed.jsonl", directory / "large.jsonl"
    asyncio.run(examples.learn(examples.EXAMPLES["holiday"], directory / "seed.yaml", 300, 1, "--record", seed))
    entries = [json.loads(line) for line in seed.read_text().splitlines()]
    first, last = (datetime.fromisoformat(entries[index]["startedDateTime"]) for index in (0, -1))
    written = calls = lap = 0
    with path.open("w") as file:
        while written < exchanges:
            for entry in entries:
                if written >= exchanges and "_probe" not in entry:
                    break
                file.write(_moved(entry, lap, (last - first + timedelta(seconds=1)) * lap, len(entries)))
                written, calls = written + 1, calls + ("_probe" not in entry)
            lap += 1
    return path, calls


def _moved(entry, lap, later, lap_size):
    began = datetime.fromisoformat(entry["startedDateTime"]) + later
    moved = entry | {"startedDateTime": began.isoformat(), "_exchange": entry["_exchange"] + lap * lap_size}
    if lap:
        moved.pop("_run", None)
    return _ID.sub(lambda found: f"{found[1]}{int(found[2]) + 1000 * lap}", json.dumps(moved, separators=",:")) + "\n"


def timed(*arguments):
    """Seconds, peak megabytes and the output of a command."""
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "monitor", *map(str, arguments)], stdout=subprocess.PIPE)
    output = process.stdout.read()
    _, _, usage = os.wait4(process.pid, 0)
    return time.perf_counter() - began, usage.ru_maxrss / 1024, output


def score(directory, exchanges=EXCHANGES):
    path, calls = write_recording(directory, exchanges)
    contract = directory / "large.yaml"
    seconds, megabytes, _ = timed("learn", path, "-o", contract)
    replay_seconds, replay_megabytes, output = timed("replay", contract, "--traffic", path, "--format", "json")
    found = json.loads(output)
    assert found["checks"]["pass"] > calls and all(line["blame"] == "client" for line in found["violations"])
    rate = exchanges / replay_seconds
    replayed = f"{rate:,.0f} a second, of which {calls / replay_seconds:,.0f} are calls, in {replay_megabytes:.0f} MB"
    rows = [
        (f"Learning from {exchanges:,} exchanges", f"{seconds:.0f} s", "under 300 s", seconds < 300),
        ("Its memory", f"{megabytes:.0f} MB", "under 500 MB", megabytes < 500),
        ("Replaying them", replayed, "5,000 a second", rate >= 5000),
    ]
    return [[*row[:3], "met" if row[3] else "MISSED"] for row in rows]
