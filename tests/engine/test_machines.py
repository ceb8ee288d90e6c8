"""Step semantics, on the bounded stack and the student of Rauf's thesis (sections 4.2.3 and 4.2.4)."""

import itertools
from pathlib import Path

import pytest

from monitor.formats import load_contract
from monitor.formats.native.writer import write_native
from monitor.formats.wadl.writer import write_wadl
from tests.support.transcript import judge

HERE = Path(__file__).parent
stack, student = load_contract(HERE / "stack.yaml"), load_contract(HERE / "student.yaml")


def sized(size):
    return {"/stack": {"size": size, "max": 3}}


@pytest.mark.parametrize("call", ["push", "pop"])
@pytest.mark.parametrize(("before", "after"), list(itertools.product(range(4), repeat=2)))
def test_the_stack_grows_and_shrinks_by_one_within_its_bounds(call, before, after):
    expected = before + (1 if call == "push" else -1)
    result = judge(stack, f"POST /stack/{call}", sized(before), sized(after))
    if not 0 <= expected <= 3:
        assert result.kinds == ["precondition", "unguarded"]
    else:
        assert result.kinds == ([] if after == expected else ["postcondition"])


def test_a_failed_precondition_counts_against_every_transition_when_no_source_is_active():
    assert judge(stack, "POST /stack/push", sized(3), status=409).found == [("precondition", "first", "more", "last")]


def at(where):
    status, _, rest = where.partition(":")
    return {"/students/1": dict(zip(["status", "lab", "exam"], [status, *rest.split("+")], strict=False))}


STUDYING = [f"studying:{lab}+{exam}" for lab in ("lab1", "lab2") for exam in ("midterm", "final", "withdrawn")]
EVERYWHERE = ["registered", "passed", "failed", "waiting", "quit", *STUDYING]
# For each call, where it may lead from each place in which it is legal.
OUTCOMES = {
    "enroll": {"registered": ["studying:lab1+midterm"]},  # a fork
    "pass": {
        "studying:lab1+midterm": ["studying:lab2+final"],  # both regions fire
        "studying:lab1+final": ["studying:lab2+final"],
        "studying:lab1+withdrawn": ["studying:lab2+withdrawn"],  # the other region stays as it is
        "studying:lab2+midterm": ["studying:lab2+final"],
        "studying:lab2+final": ["passed"],  # a join
    },
    "quit": {where: ["quit"] for where in STUDYING},  # from a parent
    "leave": {where: [where] for where in STUDYING},  # a self-transition keeps its substates
    # By Definition 5 the deeper source wins, so failing the mid-term exam does not fail the course.
    "fail": {where: [where.replace("midterm", "withdrawn") if "midterm" in where else "failed"] for where in STUDYING},
    "reregister": {"failed": ["registered", "waiting"]} | {w: ["waiting"] for w in STUDYING if "withdrawn" in w},
}


@pytest.fixture(params=["as written", "through YAML", "through WADL"])
def any_student(request, load):
    writers = {"through YAML": write_native, "through WADL": write_wadl}
    return load(writers[request.param](student).text) if request.param in writers else student


@pytest.mark.parametrize("call", OUTCOMES)
def test_the_student_is_judged_right_from_every_state_to_every_state(any_student, call):
    for before, after in itertools.product(EVERYWHERE, repeat=2):
        result = judge(any_student, f"POST /students/1/{call}", at(before), at(after))
        if before not in OUTCOMES[call]:
            assert set(result.kinds) == {"precondition", "unguarded"}, (before, after)
        elif after in OUTCOMES[call][before]:
            assert result.passed, (before, after)
        else:
            assert set(result.kinds) == {"postcondition"}, (before, after)


def test_only_the_transitions_that_fired_are_counted():
    assert judge(student, "POST /students/1/pass", at(STUDYING[0]), at("studying:lab2+final")).fired == ["t10", "t3"]
    assert judge(student, "POST /students/1/fail", at(STUDYING[0]), at("studying:lab1+withdrawn")).fired == ["t2"]
    assert judge(student, "POST /students/1/reregister", at("failed"), at("waiting")).fired == ["t9"]


JOB = """
    resources: {job: "/jobs/{id}", lock: "/jobs/{id}/lock"}
    machines:
      job:
        states:
          draft: job.state == "draft"
          live:
            invariant: job.state in ["queued", "running"]
            states:
              queued: {invariant: job.state == "queued", initial: true}
              running: job.state == "running"
          done: job.state == "done"
          locked: exists(lock)
          gone: {invariant: not exists(job), final: true}
        always: {check: job.cost >= 0, requirement: cost}
        transitions:
          - {name: submit, trigger: "POST /jobs/{id}/submit", from: draft, to: live, ensures: job.cost == 1}
          - {name: remove, trigger: "DELETE /jobs/{id}", from: [draft, done], to: gone, idempotent: true}
          - {name: create, trigger: "POST /jobs", to: draft}
"""
WITH_OWN_MOVES = (
    JOB + "          - {from: queued, to: running}\n          - {from: running, to: done, guard: job.quick}\n"
)


def job(state, **more):
    return {"/jobs/1": {"state": state, "cost": 1, **more}}


def test_entering_a_parent_enters_its_initial_state(load):
    contract = load(JOB)
    assert judge(contract, "POST /jobs/1/submit", job("draft"), job("queued")).passed
    assert judge(contract, "POST /jobs/1/submit", job("draft"), job("running")).kinds == ["postcondition"]


def test_a_state_that_own_moves_reach_from_the_target_is_accepted(load):
    contract = load(WITH_OWN_MOVES)
    assert judge(contract, "POST /jobs/1/submit", job("draft"), job("running")).passed
    assert judge(contract, "POST /jobs/1/submit", job("draft"), job("done", quick=True)).passed
    assert judge(contract, "POST /jobs/1/submit", job("draft"), job("draft")).kinds == ["postcondition"]


def test_a_move_whose_guard_is_false_is_no_excuse(load):
    assert judge(load(WITH_OWN_MOVES), "POST /jobs/1/submit", job("draft"), job("done")).kinds == ["postcondition"]


def test_once_the_instance_has_moved_on_ensures_is_inconclusive(load):
    contract = load(WITH_OWN_MOVES)
    assert judge(contract, "POST /jobs/1/submit", job("draft"), job("queued", cost=2)).kinds == ["postcondition"]
    result = judge(contract, "POST /jobs/1/submit", job("draft"), job("running", cost=2))
    assert (result.found, result.reasons) == ([], {"own_move"})


def test_two_exclusive_states_at_once_break_an_invariant(load):
    result = judge(load(JOB), "POST /jobs/1/submit", job("draft"), job("queued") | {"/jobs/1/lock": {}})
    assert result.found == [("invariant", "submit")]
    assert result.violation.summary == "the job is both `live` and `locked`"


def test_always_holds_after_accepted_and_refused_calls_but_not_of_what_is_gone(load):
    contract = load(JOB)
    assert ("invariant", "cost") in judge(contract, "POST /jobs/1/submit", job("draft"), job("queued", cost=-1)).found
    assert ("invariant", "cost") in judge(contract, "POST /jobs/1/submit", job("done", cost=-1), status=409).found
    assert judge(contract, "DELETE /jobs/1", job("done"), {}, status=204).passed


def test_always_also_holds_after_an_operation_on_the_instance(load):
    contract = load(JOB + '    operations: {name: edit, request: "PATCH /jobs/{number}"}')
    assert judge(contract, "PATCH /jobs/1", job("draft"), job("draft", cost=-1)).found == [("invariant", "cost")]


def test_a_second_idempotent_delete_may_find_nothing(load):
    assert judge(load(JOB), "DELETE /jobs/1", {}, status=404).passed


@pytest.mark.parametrize("location", ["/jobs/1", "jobs/1", "https://shop.test/v1/jobs/1?x=1", "/jobs/1/lock"])
def test_without_bind_a_creation_takes_its_key_from_the_location(load, location):
    options = {"status": 201, "reply_headers": {"Location": location}, "upstream_prefix": "/v1"}
    assert judge(load(JOB), "POST /jobs", {}, job("draft"), **options).passed


def test_a_creation_may_be_refused_when_its_name_is_taken(load):
    contract = load(JOB.replace('"POST /jobs"', '"PUT /jobs/{id}"'))
    assert judge(contract, "PUT /jobs/1", job("done"), status=409).found == []
    assert judge(contract, "PUT /jobs/1", {}, status=409).found == [("refusal", "create")]
