"""The examples in the docs work, and their lists are complete."""

import asyncio
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from aiohttp import web

from monitor.cli import cli as main
from monitor.engine.excuses.rulings import PASS
from monitor.engine.excuses.table import EXCUSES
from monitor.formats.native import actors, calls, machines, reader, rules
from monitor.language.functions import FUNCTIONS
from monitor.language.unknown import Reason, Unknown
from monitor.model.checks import Kind
from monitor.replay.results import Results
from monitor.testing.scenarios import script
from tests.services.holiday import Holidays
from tests.support import HOTEL, ROOT
from tests.support.programs import cli, free_port, need, serving, spawn
from tests.support.running import eventually

PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text()
    for path in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
}
SOURCE = "\n".join(path.read_text() for path in ROOT.glob("monitor/**/*.py"))


def blocks(page, language):
    return re.findall(rf"^ *```{language}\n(.*?)^ *```", PAGES[page], re.MULTILINE | re.DOTALL)


CONTRACTS = [
    (page, block) for page in PAGES for language in ("yaml", "xml", "mermaid") for block in blocks(page, language)
]


@pytest.mark.parametrize(("page", "text"), CONTRACTS, ids=[page for page, _ in CONTRACTS])
def test_each_contract_loads_cleanly(load, page, text):
    assert [warning for warning in load(text).warnings if warning.code != "empty"] == []


def test_the_page_on_checking_shows_real_output_and_every_code(write):
    page = PAGES["docs/check.md"]
    said = cli("check", write(blocks("docs/check.md", "yaml")[0])).stdout
    assert (
        all(line in said for line in blocks("docs/check.md", "text")[0].splitlines()) and "1 error, 0 warnings" in said
    )
    analysis = "".join(path.read_text() for path in ROOT.glob("monitor/analysis/*.py"))
    codes = set(re.findall(r'(?:error|warn)\(\s*"([a-z-]+)"', analysis))
    assert len(codes) > 12 and [code for code in codes if f"`{code}`" not in page] == []


async def test_the_page_on_testing_runs(serve, tmp_path):
    url, page = await serve(Holidays().app()), PAGES["docs/testing.md"]
    first, *others = (shlex.split(block.replace("\\\n", "")) for block in blocks("docs/testing.md", "sh"))
    steps = yaml.safe_load(blocks("docs/testing.md", "yml")[0])["jobs"]["contract"]["steps"]
    (in_ci,) = (shlex.split(step["run"]) for step in steps if step.get("run", "").startswith("contract-monitor"))
    for command in first, in_ci:
        words = [
            word.replace("http://127.0.0.1:8000", url).replace("contracts/", f"{ROOT}/contracts/") for word in command
        ]
        assert (await asyncio.to_thread(cli, *words[1:], cwd=tmp_path)).stdout.startswith("PASS")
    for _, name, *arguments in others:
        main.commands[name].make_context(name, arguments)
    flags = [flag for name in ("test", "mock") for p in main.commands[name].params for flag in p.opts if flag[0] == "-"]
    assert [
        word for word in (*flags, *script.SCRIPT_KEYS, *script.CALL_KEYS, *script.OTHER_KEYS) if word not in page
    ] == []


def test_each_form_of_expression_loads(load):
    rows = [line for line in PAGES["docs/expressions.md"].splitlines() if line.startswith("|")]
    tables = [row for row in rows if not re.match(r"\| (Body|JSON|Form,|XML|Other)", row)]
    forms = [form.replace("\\|", "|") for row in tables for form in re.findall(r"`([^`]+)`", row)]
    path = "/{a}/{b}/{x}/{y}/{xs}/{id}"
    contract = load(json.dumps({
        "actors": {"header": "X-Role"},
        "resources": {"order": "/orders/{id}", "own": path},
        "machines": {"order": {"states": {"paid": "order.paid"}}},
        "operations": {"request": f"PUT {path}", "ensures": [f"size([{form}]) == 1" for form in forms]},
    }))  # fmt: skip
    assert len(contract.operations[0].ensures) == len(forms) > 70


async def test_the_readmes_commands_pasted_together_lead_to_a_first_violation(write, serve, tmp_path):
    async def forgetful(request):
        return web.json_response({"status": "open"})

    write(blocks("README.md", "yaml")[0], "orders.yaml")
    listen, admin = free_port(), free_port()
    script = "".join(blocks("README.md", "sh")[2:4]).replace("http://127.0.0.1:8000", await serve(forgetful))
    script = script.replace(":8080", f":{listen}").replace(":9464", f":{admin}")
    # The reader's pause becomes a wait for the verdict, however busy this machine is.
    pending = f"until curl -s http://127.0.0.1:{admin}/metrics | grep -q '^contract_pending_checks 0'; do :; done"
    variables = {"CONTRACT_MONITOR_LISTEN": str(listen), "CONTRACT_MONITOR_ADMIN": str(admin)}
    output = await in_shell(f"trap 'kill $!; wait' EXIT\n{script.replace('sleep 1', pending)}", tmp_path, variables)
    assert "R1" in output and re.search(r'kind="postcondition".*requirement="R1"} 1', output)


async def test_the_readmes_first_screen_leads_from_no_contract_to_a_caught_fault(tmp_path):
    service, listen, admin = free_port(), free_port(), free_port()
    script = blocks("README.md", "sh")[1].replace("8000", str(service)).replace("8080", str(listen))
    variables = {"CONTRACT_MONITOR_LISTEN": str(listen), "CONTRACT_MONITOR_ADMIN": str(admin)}
    output = await in_shell(f"trap 'kill $(jobs -p); wait' EXIT\n{script}", tmp_path, variables)
    assert "`put_payment` succeeded, but the booking is not `paid`" in output and "/bookings/101/payment" in output


def test_the_page_on_learning_has_real_commands_and_every_field(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "traffic.jsonl", "session.har", "openapi.yaml":
        Path(name).touch()
    for line in "".join(blocks("docs/learning.md", "sh")).splitlines():
        _, name, *arguments = shlex.split(line)
        main.commands[name].make_context(name, arguments)
    fields = [*re.findall(r'"(_[a-z]+)"', (ROOT / "monitor/recording/har.py").read_text()), *Results().as_json()]
    assert [name for name in fields if f"`{name}`" not in PAGES["docs/learning.md"]] == []


async def in_shell(script, directory, variables=None):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = os.environ | {"PATH": path} | (variables or {})
    command = ["bash", "-e", "-c", script]
    return await asyncio.to_thread(
        subprocess.check_output, command, text=True, stderr=subprocess.DEVNULL, cwd=directory, env=environment
    )


async def test_the_tutorial_leads_from_one_operation_to_an_alert(write, exits, http, tmp_path):
    page, hotel_port, prometheus_port = "docs/tutorial.md", free_port(), free_port()
    start_hotel, start_monitor, *traffic, start_prometheus = blocks(page, "sh")
    operation, machine = blocks(page, "yaml")
    blocking = machine.replace("requirement: cancel\n", "requirement: cancel\n        mode: block\n")
    hotel = [sys.executable, *shlex.split(start_hotel.replace("8000", str(hotel_port)))[1:]]
    exits.enter_context(serving(hotel, hotel_port, tmp_path))
    flags = shlex.split(start_monitor.replace("8000", str(hotel_port)))[3:]
    running = await spawn(exits, http, write(operation, "booking.yaml"), *flags)

    steps = zip([operation, machine, blocking], traffic, blocks(page, "json"), strict=True)
    for number, (contract, commands, shown) in enumerate(steps):
        if number:
            write(contract, "booking.yaml")
            await eventually(lambda number=number: len(running.log.events("reloaded")) == number, 60)
        earlier = len(await running.violations())
        await in_shell(commands.replace(":8000", f":{hotel_port}").replace(":8080", f":{running.port}"), tmp_path)
        logged, expected = (await running.violations())[earlier:], map(json.loads, shown.splitlines())
        assert all(fields.items() <= line.items() for fields, line in zip(expected, logged, strict=True))

    settings = blocks(page, "yml")[0].replace("127.0.0.1:9464", running.admin.removeprefix("http://"))
    write(settings.replace("deploy/", f"{ROOT}/deploy/"), "prometheus.yml")
    _, *arguments = shlex.split(start_prometheus.replace("9090", str(prometheus_port)))
    prometheus = [need("prometheus", "prometheus"), *arguments, f"--storage.tsdb.path={tmp_path}/data"]
    exits.enter_context(serving(prometheus, prometheus_port, tmp_path))

    async def is_firing():
        async with http.get(f"http://127.0.0.1:{prometheus_port}/api/v1/alerts") as reply:
            return blocks(page, "text")[0].strip() in await reply.text()

    await eventually(is_firing, 90)


def test_the_page_on_verdicts_lists_the_excuses_in_the_order_of_the_table():
    section = PAGES["docs/verdicts.md"].partition("## When a failure is excused")[2].partition("\n## ")[0]
    listed = re.findall(r"^\| `(\w+)` \|.*\| ([^|]+) \|$", section, re.MULTILINE)
    assert [name for name, _ in listed] == [row.holds.__name__ for row in EXCUSES]
    for (_, verdict), row in zip(listed, EXCUSES, strict=True):
        assert (verdict == "a pass") == (row.ruling is PASS)
        assert not isinstance(row.ruling, Unknown) or verdict == f"`{row.ruling.reason}`"


def test_each_kind_of_violation_has_its_module():
    assert [kind for kind in Kind if not (ROOT / f"monitor/engine/checks/{kind}.py").exists()] == [Kind.RACE]


@pytest.mark.parametrize("page", ["docs/architecture.md", "CONTRIBUTING.md"])
def test_the_files_that_a_page_names_exist(page):
    names = re.findall(r"`([\w/]+\.py)`", PAGES[page])
    files = [path.as_posix() for folder in ("monitor", "tests") for path in ROOT.glob(f"{folder}/**/*.py")]
    assert len(names) > 3 and [name for name in names if not any(file.endswith(f"/{name}") for file in files)] == []


def test_the_worked_example_of_a_new_check_applies_and_passes_its_test(tmp_path):
    for folder in "monitor", "tests":
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    patch = "".join(blocks("CONTRIBUTING.md", "diff"))
    subprocess.run(["patch", "-p0", "--fuzz=0"], input=patch, text=True, cwd=tmp_path, check=True)
    subprocess.run([sys.executable, "-m", "pytest", "-q", "tests/engine/test_size.py"], cwd=tmp_path, check=True)


def test_the_readme_shows_what_the_demo_prints():
    printed = {line.strip() for line in cli("demo", "--once").stdout.splitlines()}
    _, *verdict = blocks("README.md", "text")[0].splitlines()  # the demo tells of the call in its own way
    assert {line.strip() for line in verdict} <= printed


async def test_the_refusal_and_the_metrics_are_as_the_reference_says(monitor, hotel):
    running, page = await monitor(HOTEL, hotel, "--mode", "block"), PAGES["docs/reference.md"]
    await running.call("POST /bookings", {"guest": "Mary"})
    await running.call("PUT /bookings/1/payment", {"amount": 120}, "guest")
    refusal = (await running.call("PUT /bookings/1/cancel", role="guest")).json
    assert refusal | {"id": ""} == json.loads(blocks("docs/reference.md", "json")[0]) | {"id": ""}
    assert all(f"`{field}`" in page for field in (await running.violations())[0])
    names = {re.sub("_(bucket|sum|count)$", "", sample.name) for sample in await running.samples()}
    assert all(f"`{name}`" in page for name in names if name.startswith("contract_"))


def test_the_reference_holds_the_current_help():
    assert "".join(blocks("docs/reference.md", "text")[0].split()) == "".join(cli("run", "--help").stdout.split())


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("verdicts", [*Reason, *Kind]),
        (
            "contracts",
            [*reader.TOP_KEYS, *reader.PROBE_KEYS, *reader.RESOURCE_KEYS, *rules.OPERATION_KEYS, *actors.JWT_KEYS],
        ),
        ("partners", calls.CALL_KEYS),
        ("contracts", [*machines.MACHINE_KEYS, *machines.STATE_KEYS, *machines.TRANSITION_KEYS]),
        ("reference", re.findall(r'(?:log|sampled_log)\.(?:info|warning|error|notice)\(\s*"(\w+)"', SOURCE)),
    ],
)
def test_a_list_is_complete(page, names):
    assert names and [name for name in names if f"`{name}`" not in PAGES[f"docs/{page}.md"]] == []


def test_every_function_is_documented():
    assert [name for name in FUNCTIONS if f"{name}(" not in PAGES["docs/expressions.md"]] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], anchor
