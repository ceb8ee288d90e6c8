"""The commands, as processes."""

import json
import signal
import socket
import subprocess
import sys

import pytest

from monitor.cli.run import SECTIONS, options_from, run
from monitor.sidecar.options import Options
from monitor.upstream.address import Upstream
from tests.support import CONTRACTS, HOTEL
from tests.support.programs import cli, spawn


def test_help_loads_nothing_heavy():
    code = "import sys, monitor.cli; print({'aiohttp', 'lark', 'yaml', 'rich', 'structlog'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
    assert "--max-mode" in cli("run", "--help").stdout


def test_the_demo_tells_its_story():
    result = cli("demo", "--once")
    assert (result.returncode, result.stderr) == (0, "")
    for line in (
        "pass  1.1 pay",
        "violation  precondition, blocked, blame: client",
        "violation  postcondition, flagged, blame: provider",
        "payment.amount = null, request.body.amount = 120",
        "violation  race, flagged, blame: provider",
        "charges made: 2",
        "1 x 200, 7 x 409",
        "charges made: 1",
        "violation  deadline, flagged, blame: provider",
    ):
        assert line in result.stdout


def test_the_commands_that_the_demo_offers_work():
    command = [sys.executable, "-m", "monitor", "demo", "--listen", "0", "--admin", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            offered = []
            while len(offered) < 5:
                line = next(demo.stdout).strip()
                offered += [line] * line.startswith("curl")
            outputs = [subprocess.run(line, shell=True, capture_output=True, text=True) for line in offered[:4]]
            assert json.loads(outputs[1].stdout)["requirements"] == ["1.1"]
            assert any("payment.amount = 60" in line for line in demo.stdout)
            assert 'kind="postcondition"' in subprocess.check_output(offered[4], shell=True, text=True)
        finally:
            demo.send_signal(signal.SIGINT)
        assert demo.wait() == 0


def test_explain_shows_conditions_probes_and_requirements():
    text = cli("explain", HOTEL).stdout
    assert "requires  in_state(unpaid) and request.body.amount == booking.price" in text
    assert "4 before: booking, room, cancel, payment" in text
    assert "1.1  A guest pays the full price, once." in text


def test_explain_json_has_whole_paths_and_flat_states():
    explained = json.loads(cli("explain", CONTRACTS / "alertmanager.yaml", "--json").stdout)
    assert ("DELETE", "/api/v2/silence/{id}") in [(op["method"], op["path"]) for op in explained["operations"]]
    (machine,) = explained["machines"]
    assert machine["states"] == ["unknown", "live", "pending", "active", "expired"]
    assert len(machine["transitions"]) == 6


def test_convert_writes_the_file_and_says_what_is_lost(write):
    result = cli("convert", HOTEL, "--to", "wadl")
    assert result.returncode == 0 and "WADL cannot carry" in result.stderr
    assert cli("explain", write(result.stdout, "hotel.wadl")).returncode == 0


@pytest.mark.parametrize(
    "command", [["explain"], ["convert", "--to", "wadl"], ["run", "--upstream", "http://127.0.0.1:1"]]
)
def test_a_faulty_contract_exits_with_2_and_all_its_errors(write, command):
    result = cli(*command, write("nme: a\nmode: loud\n"))
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.count("^") == 2 and result.stderr.endswith("2 errors\n")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--upstream", "localhost:8000"], "must start with http://"),
        (["--upstream", "http://"], "host or port"),
        (["--upstream", "http://host:port"], "host or port"),
        (["--upstream", "http://user:hunter2@host"], "cannot hold credentials"),
        (["--upstream", "http://localhost:8080", "--listen", "8080"], "own address"),
        (["--listen", "BUSY"], "already in use; choose another with --listen"),
        (["--admin", "BUSY"], "already in use; choose another with --admin"),
        (["--listen", "nonsense"], "HOST:PORT"),
        (["--mode", "loud"], "'loud' is not one of"),
        (["--idle-timeout", "soon"], "not a duration"),
        (["--inspect-limit", "big"], "1MiB"),
        (["--tls-cert", HOTEL], "cannot load --tls-cert"),
        (["--store", "postgres://db"], "--store takes"),
        (["--store", "redis:6379"], "--store takes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_flag_gets_one_clear_line(flags, cause):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        flags = [busy.getsockname()[1] if flag == "BUSY" else flag for flag in flags]
        result = cli("run", HOTEL, "--upstream", "http://127.0.0.1:1", "--listen", "0", "--admin", "0", *flags)
    (line,) = result.stderr.splitlines()
    assert result.returncode == 2 and cause in line and "hunter2" not in line


def test_a_missing_environment_variable_is_named(write):
    contract = write('probes: {headers: {X-Key: "${env.NOT_SET_ANYWHERE}"}}\noperations: {request: GET /a}')
    result = cli("run", contract, "--upstream", "http://127.0.0.1:1")
    assert result.returncode == 2 and "NOT_SET_ANYWHERE is not set" in result.stderr


def test_the_flags_defaults_are_those_of_the_code():
    flags = run.make_context("run", ["a.yaml", "--upstream", "http://localhost"]).params
    assert options_from(flags) == Options(("a.yaml",), Upstream())


def test_every_flag_reaches_the_options():
    def names(options):
        nested = (
            names(value)
            for value in vars(options).values()
            if hasattr(value, "__dataclass_fields__") and hasattr(value, "__dict__")
        )
        return set(vars(options)).union(*nested)

    flags = {option.name for section in SECTIONS.values() for option in section}
    assert flags - names(Options((), Upstream())) == {"mode", "max_mode", "partner"}


async def test_run_takes_its_flags_from_the_environment_and_logs_json_lines(exits, http, hotel):
    env = {
        "CONTRACT_MONITOR_CONTRACTS": str(HOTEL),
        "CONTRACT_MONITOR_UPSTREAM": hotel.url,
        "CONTRACT_MONITOR_MODE": "block",
    }
    running = await spawn(exits, http, env=env)
    answer = await running.call("PUT /bookings/9/cancel", role="guest")
    running.process.terminate()
    assert await running.process.wait() == 0
    await running.output_ended
    assert answer.status == 404 and [line["id"] for line in running.log.events("violation")] == [answer.json["id"]]
    assert running.log.events("deadlines_in_memory")
