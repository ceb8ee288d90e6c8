"""What the status page shows, as JSON."""

from collections import Counter
from dataclasses import asdict

from monitor.language.values import Json
from monitor.model.checks import Mode
from monitor.model.derivation import Derived
from monitor.model.machine import Machine
from monitor.model.outline import transition_outline
from monitor.model.states import Region
from monitor.model.steps import Transition
from monitor.telemetry.history import Remembered
from monitor.telemetry.metrics import ContractMetrics

_BLAMES = ("client", "provider")
_Counts = Counter[tuple[str, ...]]
"""By requirement and verdict, by requirement and blame, and by requirement, operation and blame."""


def contract_status(derived: Derived, metrics: ContractMetrics) -> dict[str, Json]:
    """Runs while another thread counts, so each of the metrics is copied before it is iterated."""
    counts = _verdict_counts(metrics)
    operations = {transition: endpoint.name for endpoint in derived.endpoints for transition in endpoint.transitions}
    return {
        "name": derived.contract.name,
        "requests": _request_counts(metrics),
        "requirements": _requirements(derived, metrics, counts),
        "inconclusive": [
            {"operation": operation, "reason": reason, "count": count}
            for (operation, reason), count in Counter(dict(metrics.inconclusive)).most_common()
        ],
        "undeclared_statuses": [
            {"operation": operation, "status": int(status), "count": count}
            for (operation, status), count in Counter(dict(metrics.undeclared_statuses)).most_common()
        ],
        "accepted_deviations": [
            {"operation": operation, "direction": direction, "keyword": keyword, "count": count}
            for (operation, direction, keyword), count in Counter(dict(metrics.accepted_deviations)).most_common()
        ],
        "machines": [_machine(machine, operations, metrics, counts) for machine in derived.contract.machines],
    }


def _verdict_counts(metrics: ContractMetrics) -> _Counts:
    counts: _Counts = Counter()
    for (requirement, _, _, verdict), count in dict(metrics.checks).items():
        counts[requirement, verdict] += count
    for (requirement, operation, _, blame, _), count in dict(metrics.violations).items():
        counts[requirement, blame] += count
        counts[requirement, operation, blame] += count
    return counts


def _request_counts(metrics: ContractMetrics) -> Counter[str]:
    requests: Counter[str] = Counter()
    for (_, outcome), count in dict(metrics.requests).items():
        requests[outcome] += count
    return requests


def _requirements(derived: Derived, metrics: ContractMetrics, counts: _Counts) -> list[dict[str, Json]]:
    modes = _strictest_modes(derived)
    rows = []
    for name, text in (derived.contract.requirements | metrics.requirements).items():
        row: dict[str, Json] = {"id": name, "text": text, "mode": str(modes.get(name, Mode.OFF))}
        for column in ("pass", "inconclusive", *_BLAMES):
            row[column] = counts[name, column]
        rows.append(row)
    return rows


def _strictest_modes(derived: Derived) -> dict[str, Mode]:
    """By requirement."""
    modes: dict[str, Mode] = {}
    for _, _, attribution in derived.checks:
        for name in attribution.requirements:
            modes[name] = max(attribution.mode, modes.get(name, Mode.OFF))
    return modes


def _machine(
    machine: Machine, operations: dict[Transition, str], metrics: ContractMetrics, counts: _Counts
) -> dict[str, Json]:
    transitions = []
    for transition in machine.transitions:
        operation = operations.get(transition, transition.name)
        labels = (*transition.named_requirements, transition.name)
        row: dict[str, Json] = asdict(transition_outline(transition))
        for blame in _BLAMES:
            # A violation is counted under each of its requirements, so a sum would count it twice.
            row[blame] = max(counts[label, operation, blame] for label in labels)
        row["fired"] = metrics.transitions.get((machine.name, transition.name), 0)
        transitions.append(row)
    return {"name": machine.name, "states": _states(machine.top), "transitions": transitions}


def _states(region: Region) -> list[dict[str, Json]]:
    return [
        {
            "name": state.name,
            "label": state.label,
            "invariant": str(state.invariant),
            "final": state.final,
            "regions": [{"name": inner.name, "states": _states(inner)} for inner in state.regions],
        }
        for state in region.states
    ]


def violation_status(remembered: Remembered) -> dict[str, Json]:
    violation = asdict(remembered.violation)
    context = violation.pop("context")
    origin = {
        "contract": remembered.contract,
        "operation": remembered.operation,
        "blame": remembered.violation.blame,
    }
    return {**origin, **violation, **context, **asdict(remembered.evidence)}
