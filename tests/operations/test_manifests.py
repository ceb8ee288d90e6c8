"""What can be checked of the image and the manifests without Docker or a cluster."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from dashboards.generate import RULES as RULES_FILE
from dashboards.generate import generated, with_runbook_at
from monitor.cli.run import options_from, run
from monitor.formats import load_contract
from tests.support import HOTEL, ROOT
from tests.support.programs import free_port, need, serving

BIN = Path(sys.executable).parent
DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", "")
IMAGE_ENV = dict(word.split("=") for word in re.search(r"^ENV (.*)", DOCKERFILE, re.MULTILINE)[1].split())
COMPOSE = ROOT / "deploy/compose"
RULES = yaml.safe_load((ROOT / "deploy/prometheus/rules.yaml").read_text())
ALERTS = [rule for group in RULES["groups"] for rule in group["rules"] if "alert" in rule]


def succeeds(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def options_of(arguments, variables, monkeypatch):
    """As the real command line reads them inside the image."""
    ours = {name: value for name, value in (IMAGE_ENV | variables).items() if name.startswith("CONTRACT_MONITOR_")}
    assert ours.keys() <= {parameter.envvar for parameter in run.params} and arguments[0] == "run"
    for name, value in ours.items():
        monkeypatch.setenv(name, value)
    return options_from(run.make_context("run", arguments[1:]).params)


def test_hadolint_passes():
    succeeds(BIN / "hadolint", "--no-color", ROOT / "Dockerfile")


@pytest.mark.skipif(not os.environ.get("CI"), reason="it installs packages; set CI=true to run it")
def test_the_images_steps_give_a_monitor_that_writes_nothing_and_passes_its_health_check(tmp_path):
    source, venv = tmp_path / "src", tmp_path / "venv"
    source.mkdir()
    build = DOCKERFILE.split("\nFROM")[0]
    for *names, target in (line.split() for line in re.findall(r"^COPY (.*)", build, re.MULTILINE)):
        for name in names:
            assert f"!{name}\n" in (ROOT / ".dockerignore").read_text()
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / target)
    steps = re.search(r"^RUN (.*)", build, re.MULTILINE)[1].replace("/opt/venv", str(venv))
    succeeds("sh", "-c", steps.replace("python -m", f"{shlex.quote(sys.executable)} -m"), cwd=source)
    shutil.rmtree(source)
    assert not list(venv.glob("lib/*/site-packages/z3*"))
    succeeds(venv / "bin/python", "-c", "import jwt, redis, monitor.telemetry.spans", cwd=tmp_path)

    port, admin = free_port(), free_port()
    variables = ["HOME=" + str(venv), "PYTHONDONTWRITEBYTECODE=1", f"CONTRACT_MONITOR_ADMIN=127.0.0.1:{admin}"]
    _, *check = json.loads(re.search(r"^HEALTHCHECK .*CMD (.*)", DOCKERFILE, re.MULTILINE)[1])
    health = ["env", *variables, venv / "bin/python", *check]
    files = set(venv.rglob("*"))
    command = ["env", "-C", venv, *variables, venv / "bin/contract-monitor", "run", HOTEL, "--listen", port]
    with serving([*command, "--upstream", "http://127.0.0.1:1"], port, tmp_path):
        succeeds(*health)
    assert subprocess.run(health, capture_output=True).returncode == 1 and set(venv.rglob("*")) == files


@pytest.mark.parametrize(("name", "store"), [("base", "/data/store.db"), ("redis", "redis://contract-store:6379/0")])
def test_the_kubernetes_manifests_are_valid_and_fit_the_command_line(monkeypatch, load, name, store):
    documents = list(yaml.safe_load_all(succeeds(BIN / "kubectl", "kustomize", ROOT / "deploy/kubernetes" / name)))
    by_kind = {document["kind"]: document for document in documents}
    for document in documents:
        if not document["apiVersion"].startswith("monitoring.coreos.com"):  # it has no schema for these
            kubernetes_validate.validate(document, "1.33", strict=True)
    pod = by_kind["Deployment"]["spec"]["template"]
    (sidecar,) = pod["spec"]["initContainers"]
    options = options_of(
        sidecar["args"], {each["name"]: each.get("value", "secret") for each in sidecar["env"]}, monkeypatch
    )
    ports = {port["name"]: port["containerPort"] for port in sidecar["ports"]}
    scraped = by_kind["PodMonitor"]["spec"]
    assert (options.store, sidecar["restartPolicy"], options.listen.port) == (store, "Always", ports["http"])
    assert options.upstream.port == pod["spec"]["containers"][0]["ports"][0]["containerPort"]
    assert {probe["httpGet"]["port"] for key, probe in sidecar.items() if key.endswith("Probe")} == {options.admin.port}
    assert ports[scraped["podMetricsEndpoints"][0]["port"]] == options.admin.port
    assert scraped["selector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()
    assert options.drain_timeout + 10 < pod["spec"]["terminationGracePeriodSeconds"]
    assert not load(by_kind["ConfigMap"]["data"][Path(*options.contracts).name]).warnings
    assert scraped["jobLabel"] in pod["metadata"]["labels"] and pod["spec"]["securityContext"]["fsGroup"]
    assert all("release" in by_kind[kind]["metadata"]["labels"] for kind in ("PodMonitor", "PrometheusRule"))
    assert by_kind["PrometheusRule"]["spec"] == RULES


def test_the_compose_stack_fits_together(monkeypatch):
    services = yaml.safe_load((COMPOSE / "compose.yaml").read_text())["services"]
    mounts = [volume.split(":")[0] for service in services.values() for volume in service.get("volumes", [])]
    assert all((COMPOSE / mount).exists() for mount in mounts if mount.startswith("."))
    assert all(port.startswith("127.0.0.1:") for service in services.values() for port in service.get("ports", []))
    options = options_of(services["monitor"]["command"], services["monitor"]["environment"], monkeypatch)
    assert load_contract(ROOT / options.contracts[0].lstrip("/")).name == options.upstream.host == "hotel"
    assert f"monitor:{options.admin.port}" in (COMPOSE / "prometheus.yml").read_text()
    for name in ("hotel", "traffic"):  # --help comes last, so an unknown flag before it is still an error
        succeeds(sys.executable, *services[name]["entrypoint"][1:], *services[name]["command"], "--help")


def test_each_alert_is_silent_and_fires_when_it_should():
    succeeds(need("promtool", "prometheus"), "test", "rules", ROOT / "deploy/prometheus/rules-test.yaml")


@pytest.mark.parametrize("rule", ALERTS, ids=lambda rule: rule["alert"])
def test_each_alert_has_both_cases_and_a_runbook_entry(rule):
    tests = yaml.safe_load((ROOT / "deploy/prometheus/rules-test.yaml").read_text())["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"] if case["alertname"] == rule["alert"]]
    assert {"exp_alerts" in case for case in cases} == {True, False}
    assert rule["annotations"]["runbook"] == f"docs/runbook.md#{rule['alert'].lower()}"
    assert re.fullmatch(rf"https?://\S+#{rule['alert'].lower()}", rule["annotations"]["runbook_url"])
    assert f"\n## {rule['alert']}\n" in (ROOT / "docs/runbook.md").read_text()


def test_the_generated_files_are_current():
    assert [path.name for path, text in generated().items() if path.read_text() != text] == [], "run `make generate`"


def test_the_runbooks_address_can_be_set():
    rules = yaml.safe_load(with_runbook_at("https://wiki.test/runbook", RULES_FILE.read_text()))["groups"][0]["rules"]
    assert {rule["annotations"]["runbook_url"].partition("#")[0] for rule in rules if "alert" in rule} == {
        "https://wiki.test/runbook"
    }


@pytest.mark.parametrize("name", ["compliance", "contract", "health"])
def test_a_dashboard_can_be_read_and_leads_onward(name):
    text = (ROOT / f"dashboards/{name}.json").read_text()
    board = json.loads(text)
    graphs, tables = ([each for each in board["panels"] if each["type"] == kind] for kind in ("timeseries", "table"))
    assert all(each["options"]["legend"]["showLegend"] for each in graphs) and "placement" not in board["links"][0]
    assert all(
        each["options"]["sortBy"] and "/d/contract-monitor-" in json.dumps(each["fieldConfig"]) for each in tables
    )
    assert all(
        "$namespace" in target["expr"] and "$job" in target["expr"]
        for each in board["panels"]
        for target in each["targets"]
    )
    assert "contract_reloads_total" in board["annotations"]["list"][0]["expr"]
    assert ('contract=~\\"$contract' in text) == (name != "contract")
