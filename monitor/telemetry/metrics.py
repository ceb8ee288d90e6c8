"""The metrics. They are plain counts, which prometheus-client reads at each scrape.

A labelled child of its own `Counter` takes a lock for each increment and about a kilobyte of memory, and a large
contract has tens of thousands of series. No label value comes from traffic, but for a status.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import StrEnum
from itertools import accumulate, product

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, Exemplar, GaugeMetricFamily, HistogramMetricFamily, Metric

from monitor.engine.findings import Drift
from monitor.engine.messages.message import Message
from monitor.engine.reports import Action, Report, Violation
from monitor.language.resource import Resource
from monitor.language.unknown import Reason, Unknown
from monitor.model.checks import Blame, Kind, Mode
from monitor.model.derivation import Derived
from monitor.telemetry.activity import Activity

UNMATCHED = "unmatched"
_BUCKETS = (
    0.0001,
    0.00025,
    0.0005,
    0.001,
    0.0025,
    0.005,
    0.01,
    0.025,
    0.05,
    0.1,
    0.25,
    0.5,
    1.0,
    2.5,
    5.0,
    10.0,
)
_VERDICTS = ("pass", "violation", "inconclusive")
Labels = tuple[str, ...]


class RequestOutcome(StrEnum):
    """How a request ended. The values are metric labels."""

    FORWARDED = "forwarded"
    BLOCKED = "blocked"
    REPLACED = "replaced"
    UPSTREAM_ERROR = "upstream_error"
    CLIENT_ERROR = "client_error"


class Histogram:
    __slots__ = ("counts", "total")

    def __init__(self) -> None:
        self.counts = [0] * (len(_BUCKETS) + 1)
        self.total = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(_BUCKETS, seconds)] += 1
        self.total += seconds


class ContractMetrics:
    """One contract's counters, by their label values."""

    def __init__(self) -> None:
        self.requirements: dict[str, str] = {}
        self.activity = Activity()
        self.requirement_verdicts: Counter[Labels] = Counter()
        self.checks: Counter[Labels] = Counter()
        self.own_errors: Counter[Labels] = Counter({(status,): 0 for status in ("500", "502", "503", "504")})
        self.violations: Counter[Labels] = Counter()
        self.inconclusive: Counter[Labels] = Counter()
        self.requests: Counter[Labels] = Counter()
        self.transitions: Counter[Labels] = Counter()
        self.probes: Counter[Labels] = Counter()
        self.undeclared_statuses: Counter[Labels] = Counter()
        self.accepted_deviations: Counter[Labels] = Counter()
        self.probe_duration = Histogram()
        self.overhead = Histogram()
        self.upstream_duration = Histogram()
        self.internal_errors = 0
        self.exemplars: dict[Labels, Exemplar] = {}
        """For each violation series, its last violation that came with a trace."""

    def declare(self, derived: Derived) -> None:
        """Make every verdict and violation series exist, so that `increase()` sees the first breach."""
        checks = [
            (requirement, operation, kind)
            for operation, kind, attribution in derived.checks
            for requirement in attribution.requirements
        ]
        self.requirements = {requirement: requirement for requirement, _, _ in checks} | derived.contract.requirements
        self.checks = _carried(self.checks, ((*check, verdict) for check in checks for verdict in _VERDICTS))
        self.requirement_verdicts = _carried(self.requirement_verdicts, _requirement_series(derived))
        self.activity.describes_reads = not all(endpoint.is_write for endpoint in derived.endpoints)
        self.violations = _carried(self.violations, _violation_series(derived))
        names = [UNMATCHED, *(endpoint.name for endpoint in derived.endpoints)]
        self.requests.update(dict.fromkeys(((name, RequestOutcome.FORWARDED) for name in names), 0))
        self.transitions = _carried(self.transitions, _transition_series(derived))

    def count(self, report: Report) -> bool:
        """Returns whether every verdict was conclusive."""
        operation, conclusive = report.operation, True
        for (requirement, kind), truth in report.verdicts.items():
            if isinstance(truth, Unknown):
                verdict, conclusive = "inconclusive", False
            else:
                verdict = "pass" if truth else "violation"
            self.checks[requirement, operation, kind, verdict] += 1
        for requirement, truth in report.kept.items():
            verdict = "pass" if truth is True else "violation" if truth is False else "inconclusive"
            self.requirement_verdicts[requirement, verdict] += 1
            self.activity.note_verdict(requirement, verdict)
        for violation in report.violations:
            self._count_violation(operation, violation)
        if not conclusive:
            for unknown in report.unknowns:
                self.inconclusive[operation, unknown.reason] += 1
                self.activity.details[operation, unknown.reason] = unknown.detail
        for machine_and_transition in report.fired:
            self.transitions[machine_and_transition] += 1
        if report.drift:
            self._count_drift(operation, report.drift)
        return conclusive

    def _count_drift(self, operation: str, drift: Drift) -> None:
        if drift.undeclared_status:
            self.undeclared_statuses[operation, str(drift.undeclared_status)] += 1
        for direction, keyword in drift.accepted:
            self.accepted_deviations[operation, direction, keyword] += 1

    def _count_violation(self, operation: str, violation: Violation) -> None:
        self.activity.violations[violation.blame] += 1
        for requirement in violation.requirements:
            labels = requirement, operation, violation.kind, violation.blame, violation.action
            self.violations[labels] += 1
            if trace_id := violation.context.get("trace_id"):
                ids = {"trace_id": str(trace_id), "violation_id": violation.id}
                self.exemplars[labels] = Exemplar(ids, 1, violation.time)

    def probed(self, resource: Resource, result: Message | Unknown, seconds: float | None) -> None:
        if seconds is None:
            label = "skipped"
        elif isinstance(result, Unknown):
            label = "timeout" if result.reason is Reason.PROBE_TIMEOUT else "error"
        else:
            label = "absent" if result.status in resource.absent else "ok" if 200 <= result.status < 300 else "error"
        self.probes[resource.name, label] += 1
        self.activity.probes.add(label not in ("ok", "absent"))
        if seconds is not None:
            self.probe_duration.observe(seconds)


def _violation_series(derived: Derived) -> Iterator[Labels]:
    # A violation is merged with the others of its call, so it can be blocked if any of them is.
    blockable = set()
    for operation, kind, attribution in derived.checks:
        if attribution.enforces(kind) or (kind is Kind.PARTNER and attribution.mode >= Mode.BLOCK):
            blockable.add((operation, kind, attribution.blame(kind)))
    for operation, kind, attribution in derived.checks:
        check = operation, kind, attribution.blame(kind)
        for requirement in attribution.requirements:
            yield requirement, *check, Action.FLAGGED
            if check in blockable:
                yield requirement, *check, Action.BLOCKED


def _requirement_series(derived: Derived) -> Iterator[Labels]:
    for _, kind, attribution in derived.checks:
        if attribution.blame(kind) is Blame.PROVIDER:
            yield from product(attribution.requirements, _VERDICTS)


def _transition_series(derived: Derived) -> Iterator[Labels]:
    for machine in derived.contract.machines:
        for transition in machine.transitions:
            yield machine.name, transition.name


def _carried(old: Counter[Labels], series: Iterable[Labels]) -> Counter[Labels]:
    return Counter({labels: old.get(labels, 0) for labels in series})


_COUNTERS: list[tuple[str, str, Labels, Callable[[ContractMetrics], Mapping[Labels, int]]]] = [
    (
        "requirement_verdicts",
        "Whether the service kept a requirement, once for each call or deadline",
        ("requirement", "verdict"),
        lambda m: m.requirement_verdicts,
    ),
    ("own_errors", "Errors that the monitor answered in the service's place", ("status",), lambda m: m.own_errors),
    ("checks", "Verdicts", ("requirement", "operation", "kind", "verdict"), lambda m: m.checks),
    (
        "violations",
        "Violations",
        ("requirement", "operation", "kind", "blame", "action"),
        lambda m: m.violations,
    ),
    (
        "inconclusive",
        "Exchanges with an inconclusive verdict",
        ("operation", "reason"),
        lambda m: m.inconclusive,
    ),
    ("requests", "Requests", ("operation", "outcome"), lambda m: m.requests),
    ("transitions", "Transitions that were seen to fire", ("machine", "transition"), lambda m: m.transitions),
    ("probes", "Probes", ("resource", "result"), lambda m: m.probes),
    (
        "undeclared_statuses",
        "Replies with a status that the OpenAPI file does not declare",
        ("operation", "status"),
        lambda m: m.undeclared_statuses,
    ),
    (
        "accepted_deviations",
        "Messages that break their schema in a way that is accepted",
        ("operation", "direction", "keyword"),
        lambda m: m.accepted_deviations,
    ),
    ("internal_errors", "Faults of the monitor itself", (), lambda m: {(): m.internal_errors}),
]
_HISTOGRAMS: list[tuple[str, str, Callable[[ContractMetrics], Histogram]]] = [
    ("probe_duration", "Time that a probe took", lambda m: m.probe_duration),
    ("overhead", "Time that the monitor held a request or its reply", lambda m: m.overhead),
    ("upstream_duration", "Time from a request to the head of its reply", lambda m: m.upstream_duration),
]


class Metrics:
    """A Prometheus collector over the counters of all contracts."""

    def __init__(self) -> None:
        self.contracts: dict[str, ContractMetrics] = {}
        self.pending = 0
        self.callbacks: dict[str, tuple[str, Callable[[], float]]] = {}
        """Further metrics of the whole process, by name: help text, and how to read the value."""
        self.registry = CollectorRegistry(auto_describe=False)
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        self.callbacks["contract_pending_checks"] = (
            "Exchanges whose verdict is still open",
            lambda: self.pending,
        )

    def declare(self, contracts: list[tuple[Derived, ContractMetrics]]) -> None:
        """Each comes with what `of` gave for its name, so counts carry over from an earlier version."""
        self.contracts = {derived.contract.name: metrics for derived, metrics in contracts}
        for derived, metrics in contracts:
            metrics.declare(derived)

    def of(self, contract: str) -> ContractMetrics:
        return self.contracts.get(contract) or ContractMetrics()

    def collect(self) -> Iterator[Metric]:
        """Runs in another thread than the counting does, hence the copies."""
        # These come first, so that a scrape which shows nothing pending also shows every verdict.
        for name, (text, read) in list(self.callbacks.items()):
            yield (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(name, text, value=read())
        contracts = list(self.contracts.items())
        for name, text, labels, counts in _COUNTERS:
            counter = CounterMetricFamily(f"contract_{name}", text, labels=("contract", *labels))
            for contract, metrics in contracts:
                for values, count in dict(counts(metrics)).items():
                    counter.add_metric((contract, *map(str, values)), count, exemplar=metrics.exemplars.get(values))
            yield counter
        for name, text, pick in _HISTOGRAMS:
            histogram = HistogramMetricFamily(f"contract_{name}_seconds", text, labels=["contract"])
            for contract, metrics in contracts:
                buckets = zip([*map(str, _BUCKETS), "+Inf"], accumulate(list(pick(metrics).counts)), strict=True)
                histogram.add_metric([contract], list(buckets), pick(metrics).total)
            yield histogram
        info = GaugeMetricFamily(
            "contract_requirement_info", "Requirements", labels=["contract", "requirement", "text"]
        )
        for contract, metrics in contracts:
            for requirement, text in metrics.requirements.items():
                info.add_metric([contract, requirement, text], 1)
        yield info
