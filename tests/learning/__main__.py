"""`make learn-score`: what the learner makes of services that it knows nothing of. ARGS may name some of the parts."""

import asyncio
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.report import table
from tests.learning import examples, large, real
from tests.support.programs import cli

LIFE_CYCLES, FEW, THROUGH_CLIENTS = 500, 20, 60
FRESH_SEEDS = 2, 3
SEEDS_FOR_FEW = range(10, 15)


def is_sound(contract):
    return cli("check", contract).returncode == 0 and cli("convert", contract, "--to", "mermaid").returncode == 0


def described(alarms):
    for line in alarms[:3]:
        print(f"blamed: {line['operation']}: {line['summary']}: {line['clause']} {line['values']}", file=sys.stderr)
    return len(alarms)


def alarms_after_few(name, directory, seed):
    example, path = examples.EXAMPLES[name], directory / f"{name}-{seed}.yaml"
    asyncio.run(examples.learn(example, path, FEW, seed))
    return described(asyncio.run(examples.false_alarms(example, path, 200, seed + 100))), is_sound(path)


def score_example(name, directory, pool):
    example, path = examples.EXAMPLES[name], directory / f"{name}-learned.yaml"
    asyncio.run(examples.learn(example, path, LIFE_CYCLES, seed=1))
    used, missing = asyncio.run(examples.steps_compared(example, path, LIFE_CYCLES, seed=1))
    mutants = list(example.mutants())
    verdicts = list(pool.map(partial(examples.judge_mutant, name, path), mutants))
    for said in (said for said, verdict in zip(mutants, verdicts, strict=True) if verdict == (True, False)):
        print(f"missed: {name}.{said}", file=sys.stderr)
    written, learned = map(sum, zip(*verdicts, strict=True))
    alarms = sum(described(asyncio.run(examples.false_alarms(example, path, 250, seed))) for seed in FRESH_SEEDS)
    few, are_sound = zip(*pool.map(partial(alarms_after_few, name, directory), SEEDS_FOR_FEW), strict=True)
    is_met = (
        not missing and learned >= 0.9 * written and not alarms and not any(few) and is_sound(path) and all(are_sound)
    )
    caught = f"{learned} of {written} ({learned / written:.0%})"
    row = [name, f"{len(used - missing)} of {len(used)}", caught, alarms, sum(few), len(path.read_text().splitlines())]
    return [*row, "met" if is_met else "MISSED"]


def score_real(directory, name):
    (directory := directory / name).mkdir()
    path, weak = directory / f"{name}-learned.yaml", directory / f"{name}-weak.yaml"
    with real.real_service(name, directory) as service:
        asyncio.run(real.learn(service, path, THROUGH_CLIENTS))
        asyncio.run(real.learn(service, weak, FEW))
        alarms, few = (described(asyncio.run(real.false_alarms(service, each, rounds=10))) for each in (path, weak))
        caught = asyncio.run(real.dropped_writes(service, path))
    is_met = all(caught.values()) and not alarms and not few and is_sound(path) and is_sound(weak)
    row = [name, f"{sum(caught.values())} of {len(caught)}", alarms, few, len(path.read_text().splitlines())]
    return [*row, "met" if is_met else "MISSED"]


def main(parts):
    rows = []
    blames = ["Provider blamed", f"After {FEW} life cycles", "Lines", "Target"]
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor() as pool:
        directory = Path(name)
        if names := [each for each in examples.EXAMPLES if not parts or each in parts]:
            rows += (found := [score_example(each, directory, pool) for each in names])
            table(["Service", "Written states and transitions", "Mutants", *blames], found)
        if names := [each for each in real.NAMES if not parts or each in parts]:
            rows += (found := list(pool.map(partial(score_real, directory), names)))
            table(["Service", "Dropped writes caught", *blames], found)
        if not parts or "large" in parts:
            rows += (found := large.score(directory))
            table(["Work", "Measured", "Target", ""], found)
    return any(row[-1] != "met" for row in rows)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
