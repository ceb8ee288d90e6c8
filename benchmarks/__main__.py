import platform
import re
import tempfile
from pathlib import Path

import click

from benchmarks import subjects
from benchmarks.report import Bench, table
from benchmarks.rig import LOAD_CORE, find
from benchmarks.scenarios import SCENARIOS


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(SCENARIOS)))
@click.option("--rounds", default=5, type=click.IntRange(1, 50), show_default=True)
@click.option("--seconds", default=2, type=click.IntRange(1, 60), show_default=True, help="Of one round.")
def main(names: tuple[str, ...], rounds: int, seconds: int) -> None:
    """Run the named scenarios, or all of them."""
    if not (find("wrk") and find("nginx") and find("curl")):
        raise click.ClickException("this needs wrk, nginx and curl: sudo apt-get install wrk nginx-light curl")
    if LOAD_CORE is None:
        raise click.ClickException("this needs two cores")
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(f"{processor[1] if processor else platform.machine()}, Python {platform.python_version()}.", end=" ")
    print(f"Medians of {rounds} alternating rounds of {seconds} s.\n")
    with tempfile.TemporaryDirectory() as directory, subjects.upstream(Path(directory)) as service:
        bench = Bench(Path(directory), service, rounds, seconds)
        for name in names or SCENARIOS:
            SCENARIOS[name](bench)
    table(["Work", "Target", "Measured", "Result"], [[*row, "met" if met else "MISSED"] for *row, met in bench.targets])


main()
