"""A replay gives the verdicts of the run that made its recording."""

from dataclasses import replace

import pytest

from monitor.engine.evidence.masking import Masker
from monitor.recording.reading import Traffic
from monitor.recording.recorder import Recorder
from monitor.recording.writing import RecordingFile
from monitor.replay.player import replay
from monitor.sidecar.recording import short
from tests.simulation.run import FINGERPRINT, contracts_of, simulate
from tests.simulation.worlds import EVERY_WORLD, HABIT_WORLDS, RACE_WORLDS, WORLDS

CORRECT = WORLDS | HABIT_WORLDS | RACE_WORLDS
FAULTY = {
    fault: replace(EVERY_WORLD[world], fault=fault)
    for fault, world in {
        "lose_pay": "all of it",
        "never_lapse": "all of it, few clients",
        "unguarded_pay": "calm",
        "lose_charge": "habits and all of it",
        "check_then_act": "simultaneous calls",
    }.items()
}


def recorded(world, path, exchanges=500, seed=1):
    file = RecordingFile(path, 1 << 30, pytest.fail)
    recorder = Recorder([file], Masker(), pytest.fail)
    tally = simulate(world, exchanges, seed, recorder=recorder)
    recorder.close(60)
    file.close()
    assert not recorder.dropped
    return tally


def replayed(world, path, fingerprint):
    results = replay(contracts_of(world), fingerprint, Traffic([path], [], pytest.fail), Masker())
    assert "internal_error" not in str(results.as_json()["warnings"])
    return results


@pytest.mark.parametrize("name", CORRECT | FAULTY)
def test_every_check_gets_the_same_verdict(name, tmp_path):
    world = (CORRECT | FAULTY)[name]
    tally = recorded(world, tmp_path / "traffic")
    results = replayed(world, tmp_path / "traffic", short(FINGERPRINT))
    (metrics,) = results.metrics.contracts.values()
    differences = {key: (count, metrics.checks[key]) for key, count in tally.checks.items()}
    assert metrics.checks == tally.checks, {key: each for key, each in differences.items() if each[0] != each[1]}
    blamed = [(line["kind"], line["instance"]) for line in results.violations if line["blame"] == "provider"]
    assert sorted(blamed, key=str) == sorted(((each.kind, each.instance) for each in tally.blamed), key=str)
    assert bool(blamed) == (name in FAULTY)


@pytest.mark.parametrize("name", ["all of it", "all of it, block", "habits and all of it", "lose_pay"])
def test_under_another_contract_only_a_faulty_service_is_blamed(name, tmp_path):
    world = (CORRECT | FAULTY)[name]
    recorded(world, tmp_path / "traffic")
    results = replayed(world, tmp_path / "traffic", "another")
    assert any(line["blame"] == "provider" for line in results.violations) == (name in FAULTY)
    assert results.as_json()["checks"]["pass"] > 300
