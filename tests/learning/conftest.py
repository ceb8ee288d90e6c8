import random
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import pytest
import yaml

from monitor.analysis import check_contract
from monitor.engine.evidence.masking import Masker
from monitor.formats import load_contract
from monitor.learning.learner import Learner
from monitor.learning.publishing import result_of
from monitor.learning.survey.description import Description
from monitor.recording.reading import Traffic
from monitor.recording.redaction import redacted
from monitor.replay.player import replay
from tests.support.tape import Tape


@dataclass
class Learned:
    path: Path
    text: str

    @property
    def document(self):
        return yaml.safe_load(self.text)

    def rules(self, name):
        machines = self.document.get("machines", {}).values()
        every = [rule for machine in machines for rule in machine["transitions"]] + self.document.get("operations", [])
        return [rule for rule in every if rule["name"] == name]

    def rule(self, name):
        (rule,) = self.rules(name)
        return rule


@pytest.fixture
def record(tmp_path):
    """Plays life cycles on a service, and gives the HAR file. A service has `__call__` and `life_cycle`."""
    numbers = count()

    def run(service, life_cycles, seed):
        tape, rng = Tape(service), random.Random(seed)
        service.tape = tape
        for _ in range(life_cycles):
            service.life_cycle(tape, rng)
        return tape.save(tmp_path / f"traffic{next(numbers)}.har")

    return run


@pytest.fixture
def learn(record, tmp_path):
    """The contract passes `check`, and blames nobody for the traffic that it came from."""

    def run(service, life_cycles=80, openapi=None):
        description = Description(load_contract(openapi) if openapi else None)
        learner, path, traffic = Learner(description), tmp_path / "learned.yaml", record(service, life_cycles, seed=1)
        for item in redacted(Traffic([traffic], [], pytest.fail), Masker()):
            learner.add(item)
        result = result_of(learner, description, path)
        if result.draft.faults:
            raise result.draft.faults[0]
        path.write_text(result.text)
        assert [
            str(each) for each in check_contract(result.contract, 12, lambda: 60) if each.severity == "error"
        ] == [], result.text
        assert _blamed(path, traffic) == set(), result.text
        return Learned(path, result.text)

    return run


@pytest.fixture
def blamed(record):
    """The kinds and operations for which a learned contract blames a service, on fresh traffic."""
    return lambda learned, service, life_cycles=60: _blamed(learned.path, record(service, life_cycles, seed=2))


def _blamed(contract, traffic):
    results = replay([load_contract(contract)], "none", Traffic([traffic], [], pytest.fail), Masker())
    return {(line["kind"], line["operation"]) for line in results.violations if line["blame"] == "provider"}
