"""From what the learner knows to a contract that loads, with the figures by which a user follows its progress."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

from monitor.engine.evidence.masking import Masker
from monitor.formats import read_contract
from monitor.formats.source import Source
from monitor.learning.learner import Learner
from monitor.learning.rules.draft import Draft
from monitor.learning.survey.description import Description
from monitor.learning.writer import Heading, write_draft
from monitor.model.contract import Contract
from monitor.model.diagnostics import ContractError, Diagnostics
from monitor.recording.entries import Entry
from monitor.replay.player import replay

SCHEMA_SAMPLE = 3000
MAX_DEVIATIONS = 50


@dataclass(frozen=True)
class Result:
    draft: Draft
    text: str
    contract: Contract
    calls: int

    @property
    def findings(self) -> set[str]:
        """Each thing that more traffic could add."""
        found = {f"resource {name}" for name in self.draft.api.entity_of} | {
            f"route {name}" for name in self.draft.api.routes
        }
        for machine in self.draft.machines:
            found.update(f"state {machine.entity.name} {state.name}" for state in machine.all_states)
        for rule in self.draft.rules:
            found.update(f"source {rule.name} {state.name}" for state in rule.sources)
            found.update(f"target {rule.name} {state.name} {rule.is_tentative}" for state in rule.targets)
            found.update(f"refusal {rule.name} {state.name}" for state in rule.illegal_in or ())
            found.update(f"clause {rule.name} {clause.text}" for clause in (*rule.guards, *rule.ensures))
        return found

    @property
    def counts(self) -> dict[str, int]:
        machines = self.draft.machines
        return {
            "calls": self.calls,
            "resources": len(self.draft.api.entity_of),
            "states": sum(len(machine.all_states) for machine in machines),
            "transitions": sum(len(machine.transitions) for machine in machines),
            "operations": len(self.draft.operations),
        }


def result_of(learner: Learner, description: Description, path: Path) -> Result:
    """`path` is where the text will stand. Raises ContractError, but only through a fault of the learner."""
    calls, draft = learner.calls, learner.draft()
    heading = Heading("-".join(re.findall(r"[^\W_]+", path.stem)) or "learned", calls)
    if description.contract and description.contract.openapi:
        heading = replace(heading, openapi=os.path.relpath(description.contract.openapi, path.absolute().parent))
        heading = replace(
            heading, deviations=_deviations(_loaded(write_draft(Draft(draft.api), heading), path), learner.recent())
        )
    try:
        text = write_draft(draft, heading)
        return Result(draft, text, _loaded(text, path), calls)
    except ContractError:
        _drop_what_does_not_load(draft, heading, path)
    text = write_draft(draft, heading)
    return Result(draft, text, _loaded(text, path), calls)


def _drop_what_does_not_load(draft: Draft, heading: Heading, path: Path) -> None:
    for entity in draft.api.entities:
        try:
            _loaded(write_draft(draft.only(entity), heading), path)
        except ContractError as error:
            draft.give_up_on(entity, error)


def _loaded(text: str, path: Path) -> Contract:
    return read_contract(Source(path, text), Diagnostics())


def _deviations(schemas: Contract, entries: list[Entry]) -> list[dict[str, str]]:
    """What the service sent, or accepted, although its OpenAPI file does not allow it."""
    calls = [replace(entry, probes=[]) for entry in entries if not entry.is_probe][-SCHEMA_SAMPLE:]
    violations = replay([schemas], "none", calls, Masker()).violations
    known = (line for line in violations if line["blame"] == "provider" or (line["status"] or 500) < 300)
    accepted = {str(entry): entry for line in known for entry in line.get("accept", ()) if entry}
    return list(accepted.values())[:MAX_DEVIATIONS]
