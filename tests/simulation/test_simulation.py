"""A quick slice. `make simulate` runs the whole."""

from dataclasses import replace

import pytest

from tests.simulation.run import simulate
from tests.simulation.worlds import (
    EVERY_WORLD,
    FAULTS,
    HABIT_WORLDS,
    RACE_WORLDS,
    STORE_WORLDS,
    WORLDS,
    is_caught,
    race_score,
)


@pytest.mark.parametrize("name", WORLDS | HABIT_WORLDS | RACE_WORLDS)
def test_a_correct_service_is_never_blamed(name):
    tally = simulate(EVERY_WORLD[name], 1000, seed=0)
    assert tally.blamed == []
    assert tally.verdicts["pass"] > 500
    assert tally.conclusive > 0.99 or name != "calm"


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_caught_amid_contention_lag_and_failures(fault):
    assert is_caught(fault, seed=0)


@pytest.mark.parametrize("name", RACE_WORLDS)
def test_a_check_then_act_race_is_reported_where_it_did_damage(name):
    score = race_score(name, 1000, seed=0)
    assert len(score.damaged) > 50 and score.share_reported >= 0.95
    assert score.blamed <= score.damaged


def test_a_run_repeats_exactly():
    first, second = (simulate(WORLDS["all of it"], 300, seed=7) for _ in range(2))
    assert (first.verdicts, first.reasons) == (second.verdicts, second.reasons)


def test_the_simulation_does_raise_false_alarms_in_a_monitor_that_ignores_other_writes(monkeypatch):
    async def no_conflict(*_):
        return False

    monkeypatch.setattr("monitor.store.local_traffic.LocalTraffic.conflict", no_conflict)
    assert simulate(WORLDS["8 clients on 3 orders"], 1000, seed=0).blamed


@pytest.mark.parametrize("name", STORE_WORLDS)
def test_a_failing_store_gets_no_provider_blamed_and_no_legal_call_blocked(name):
    tally = simulate(STORE_WORLDS[name], 3000, seed=0)
    assert (tally.blamed, tally.legal_calls_blocked) == ([], 0)
    assert tally.reasons["state_unknown"] > 50 and tally.conclusive > 0.75


@pytest.mark.parametrize(("fault", "kind"), [("miscount", "postcondition"), ("never_lapse", "deadline")])
def test_a_fault_is_caught_although_the_store_fails(fault, kind):
    tally = simulate(replace(STORE_WORLDS["a failing store"], fault=fault), 3000, seed=0)
    assert {violation.kind for violation in tally.blamed} == {kind}


def test_the_simulation_does_blame_and_block_in_a_monitor_that_trusts_its_store(monkeypatch):
    monkeypatch.setattr("monitor.store.recovery.RecoveringRecords._vetted", lambda self, key, record: record)
    tally = simulate(STORE_WORLDS["a failing store, block"], 3000, seed=0)
    assert tally.blamed and tally.legal_calls_blocked
