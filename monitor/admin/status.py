"""What the status page shows, as JSON."""

from collections import Counter
from dataclasses import asdict

from monitor.engine.cures import CURES
from monitor.language.unknown import Reason
from monitor.language.values import Json
from monitor.model.checks import Mode
from monitor.model.derivation import Derived
from monitor.model.machine import Machine
from monitor.model.outline import transition_outline
from monitor.model.states import Region
from monitor.model.steps import Transition
from monitor.telemetry.history import Remembered, Sort
from monitor.telemetry.metrics import UNMATCHED, ContractMetrics

MAX_UNMATCHED = 20
_BLAMES = ("client", "provider")
_Counts = Counter[tuple[str, ...]]
"""By requirement and verdict, by requirement and blame, and by requirement, operation and blame."""


def contract_status(
    derived: Derived, metrics: ContractMetrics, now: float, max_machines: int | None
) -> dict[str, Json]:
    """Runs while another thread counts, so each of the metrics is copied before it is iterated."""
    counts, activity = _verdict_counts(metrics), metrics.activity
    return {
        "name": derived.contract.name,
        "troubles": activity.troubles(),
        "requests": _request_counts(metrics),
        "unmatched_requests": sum(count for (name, _), count in dict(metrics.requests).items() if name == UNMATCHED),
        "unmatched": [{"call": call, "count": count} for call, count in activity.commonest_unmatched(MAX_UNMATCHED)],
        "violations": {blame: activity.violations[blame] for blame in _BLAMES},
        "last_hour": {verdict: hour.counts(now) for verdict, hour in activity.verdicts.items()},
        "requirements": _requirements(derived, metrics, counts, now),
        "inconclusive": _inconclusive(metrics),
        "undeclared_statuses": [
            {"operation": operation, "status": int(status), "count": count}
            for (operation, status), count in Counter(dict(metrics.undeclared_statuses)).most_common()
        ],
        "accepted_deviations": [
            {"operation": operation, "direction": direction, "keyword": keyword, "count": count}
            for (operation, direction, keyword), count in Counter(dict(metrics.accepted_deviations)).most_common()
        ],
        "machine_count": len(derived.contract.machines),
        "machines": _machines(derived, metrics, counts, max_machines),
    }


def learning_status(
    progress: dict[str, Json], draft: Derived | None, fired: Counter[tuple[str, ...]]
) -> dict[str, Json]:
    metrics = ContractMetrics()
    metrics.transitions.update(fired)
    return {**progress, "machines": _machines(draft, metrics, Counter(), None) if draft else []}


def _inconclusive(metrics: ContractMetrics) -> list[dict[str, Json]]:
    rows: list[dict[str, Json]] = []
    for (operation, reason), count in Counter(dict(metrics.inconclusive)).most_common():
        detail, cure = metrics.activity.details.get((operation, reason)), CURES[Reason(reason)]
        rows.append({"operation": operation, "reason": reason, "count": count, "detail": detail, "cure": cure})
    return rows


def _machines(derived: Derived, metrics: ContractMetrics, counts: _Counts, limit: int | None) -> list[dict[str, Json]]:
    """With a limit, those with the most violations by the provider."""
    operations = {transition: endpoint.name for endpoint in derived.endpoints for transition in endpoint.transitions}

    def violations(machine: Machine) -> int:
        return sum(_violations_of(each, operations, counts, "provider") for each in machine.transitions)

    machines = derived.contract.machines
    shown = machines if limit is None else sorted(machines, key=violations, reverse=True)[:limit]
    return [_machine(machine, operations, metrics, counts) for machine in shown]


def _violations_of(transition: Transition, operations: dict[Transition, str], counts: _Counts, blame: str) -> int:
    """A violation is counted under each of its requirements, so a sum would count it twice."""
    operation = operations.get(transition, transition.name)
    return max(counts[label, operation, blame] for label in (*transition.named_requirements, transition.name))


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


def _requirements(derived: Derived, metrics: ContractMetrics, counts: _Counts, now: float) -> list[dict[str, Json]]:
    modes = _strictest_modes(derived)
    rows = []
    for name, text in (derived.contract.requirements | metrics.requirements).items():
        row: dict[str, Json] = {"id": name, "text": text, "mode": str(modes.get(name, Mode.OFF))}
        for column in ("pass", "inconclusive", *_BLAMES):
            row[column] = counts[name, column]
        row["verdicts"] = {
            verdict: metrics.requirement_verdicts[name, verdict] for verdict in metrics.activity.verdicts
        }
        if breaches := metrics.activity.breaches.get(name):
            row |= {"last_seen": breaches.last_seen, "last_hour": breaches.counts(now)}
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
        row: dict[str, Json] = asdict(transition_outline(transition))
        for blame in _BLAMES:
            row[blame] = _violations_of(transition, operations, counts, blame)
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


def violations_status(sorts: list[Sort]) -> dict[str, Json]:
    """The sorts, and their latest violations with the newest first."""
    latest = [(sort, each) for sort in sorts for each in sort.latest]
    latest.sort(key=lambda pair: -pair[1].violation.time)
    return {
        "violation_groups": [
            {"id": sort.first.id, "count": sort.count, "first_seen": sort.first.time, "last_seen": sort.last_seen}
            for sort in sorts
        ],
        "violations": [_violation(sort, each) for sort, each in latest],
    }


def _violation(sort: Sort, remembered: Remembered) -> dict[str, Json]:
    violation = asdict(remembered.violation)
    context = violation.pop("context")
    origin = {"contract": sort.contract, "operation": sort.operation, "group": sort.first.id}
    return {**origin, **violation, **context, **asdict(remembered.evidence)}
