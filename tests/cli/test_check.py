import json
import shlex

import pytest
import yaml

from tests.support import HOTEL, ROOT
from tests.support.programs import cli


@pytest.fixture
def faulty(write):
    return write(HOTEL.read_text() + 'properties: {name: "100%\\n::x", never: paying}', "a, b.yaml")


def test_exit_codes(faulty, write):
    codes = [
        cli("check", *each).returncode for each in ([HOTEL], [HOTEL, "--strict"], [HOTEL, faulty], [write("a: [")])
    ]
    assert codes == [0, 1, 1, 2]


def test_json(faulty):
    warning, error = json.loads(cli("check", faulty, "--format", "json").stdout)["findings"]
    assert (warning["severity"], warning["code"], warning["line"]) == ("warning", "uncovered-state", 29)
    assert (error["severity"], error["file"], len(error["trace"])) == ("error", str(faulty), 2)


def test_sarif_also_holds_the_faults_of_a_file_that_does_not_load(faulty, write):
    write("nmae: x", "broken.yaml")
    log = json.loads(cli("check", faulty.name, "broken.yaml", "--format", "sarif", cwd=faulty.parent).stdout)
    (run,) = log["runs"]
    places = [result["locations"][0]["physicalLocation"]["artifactLocation"]["uri"] for result in run["results"]]
    assert (log["version"], places) == ("2.1.0", ["a%2C%20b.yaml", "a%2C%20b.yaml", "broken.yaml"])
    assert [rule["id"] for rule in run["tool"]["driver"]["rules"]] == [result["ruleId"] for result in run["results"]]


def test_a_name_stays_text_in_an_annotation(faulty):
    _, error = cli("check", faulty.name, "--format", "github", cwd=faulty.parent).stdout.splitlines()
    assert error.startswith("::error file=a%2C b.yaml,line=") and "::`100%25%0A::x` does not hold%0A1. POST" in error


def test_the_pre_commit_hook_runs_a_real_command(faulty):
    (hook,) = yaml.safe_load((ROOT / ".pre-commit-hooks.yaml").read_text())
    assert [cli(*shlex.split(hook["entry"])[1:], path).returncode for path in (HOTEL, faulty)] == [0, 1]
