import platform
import re
import sys
import sysconfig
import tempfile
from pathlib import Path

import click

from benchmarks import subjects
from benchmarks.report import Bench, table
from benchmarks.rig import LOAD_CORE, find
from benchmarks.scenarios import SCENARIOS


def _interpreter() -> str:
    """Debian and Ubuntu build theirs with profile-guided optimisation, though its settings do not say so."""
    name = f"Python {platform.python_version()}"
    if sys.base_prefix == "/usr" and Path("/etc/debian_version").exists():
        return f"the system's {name} on {platform.freedesktop_os_release()['PRETTY_NAME']}, built with PGO"
    is_optimised = "--enable-optimizations" in (sysconfig.get_config_var("CONFIG_ARGS") or "")
    return f"{name}, built {'with' if is_optimised else 'WITHOUT'} PGO"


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
    print(f"{processor[1] if processor else platform.machine()}, {_interpreter()}.", end=" ")
    print(f"Medians of {rounds} alternating rounds of {seconds} s.\n")
    with tempfile.TemporaryDirectory() as directory, subjects.upstream(Path(directory)) as service:
        bench = Bench(Path(directory), service, rounds, seconds)
        for name in names or SCENARIOS:
            SCENARIOS[name](bench)
    table(["Work", "Target", "Measured", "Result"], [[*row, "met" if met else "MISSED"] for *row, met in bench.targets])


main()
