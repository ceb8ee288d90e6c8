"""`from: any`, and states that last only while a call runs."""

import pytest

from tests.support.programs import cli
from tests.support.transcript import judge

RUNS = """
    resources: {run: "/runs/{id}"}
    machines:
      run:
        states:
          queued: run.state == "queued"
          running: run.state == "running"
          killed: run.state == "killed"
          gone: {invariant: not exists(run), final: true}
        transitions:
          - {name: start, trigger: "PUT /runs/{id}", to: queued}
          - {name: go, trigger: "POST /runs/{id}/go", from: [queued, killed], to: running}
          - {name: kill, trigger: "POST /runs/{id}/kill", from: any, to: killed}
          - {name: withdraw, trigger: "POST /runs/{id}/kill", from: queued, to: gone}
"""


def world(state):
    return {"/runs/1": {"state": state}} if state else {}


@pytest.mark.parametrize(
    ("before", "after", "status", "found"),
    [
        ("running", "killed", 200, []),
        ("killed", "killed", 200, []),
        ("running", "running", 200, [("postcondition", "kill")]),
        ("running", "running", 409, [("refusal", "kill")]),
        ("queued", None, 200, []),
        ("queued", "killed", 200, [("postcondition", "withdraw")]),
    ],
)
def test_any_state_will_do_unless_another_transition_names_it(load, before, after, status, found):
    assert judge(load(RUNS), "POST /runs/1/kill", world(before), world(after), status=status).found == found


def test_any_does_not_promise_that_the_instance_exists(load):
    contract = load(RUNS.replace('/kill", from: queued', '/withdraw", from: queued'))
    assert judge(contract, "POST /runs/1/kill", {}, status=404).found == []


def test_a_state_that_is_called_any_keeps_its_name(load):
    contract = load(RUNS.replace("running:", "any:").replace("to: running", "to: any"))
    assert judge(contract, "POST /runs/1/kill", world("killed"), status=409).kinds == ["precondition"]


def test_it_is_checked_and_converted_as_written(write):
    path = write(RUNS)
    assert cli("check", "--strict", path).returncode == 0
    assert "from: any" in cli("convert", path, "--to", "yaml").stdout


@pytest.mark.parametrize(("limit", "is_unreachable"), [(", deadline: 30s", False), ("", True)])
def test_a_state_within_a_call_can_have_a_deadline(write, limit, is_unreachable):
    contract = RUNS.replace("          killed:", '          saving: run.state == "saving"\n          killed:')
    said = cli("check", write(contract + f"          - {{from: saving, to: queued{limit}}}")).stdout
    assert ("unreachable-state" in said) == is_unreachable


def test_a_state_that_each_call_leaves_for_a_moment_is_no_dead_end(write):
    contract = """
    resources: {doc: "/docs/{id}"}
    machines:
      doc:
        states: {idle: doc.state == "idle", saving: doc.state == "saving"}
        transitions:
          - {name: create, trigger: POST /docs, to: idle}
          - {name: save, trigger: "PUT /docs/{id}", from: idle, to: idle}
          - {name: saved, from: saving, to: idle, deadline: 5s}
    """
    assert cli("check", write(contract)).returncode == 0
