"""Write the Grafana dashboards, and the PrometheusRule from the alert rules. `make generate` runs this.

Given a URL, it first points each alert's `runbook_url` there.
"""

import json
import re
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model

from dashboards.panels import SOURCE, TAG, bad_from, graph, listing, number

ROOT = Path(__file__).parents[1]
RULES = ROOT / "deploy/prometheus/rules.yaml"
JOBS = 'namespace=~"$namespace", job=~"$job"'
BUDGET = 0.001
"""The share of failures that the objective allows, as in the alert rules."""
VERDICTS = "requirement_verdicts_total"


@dataclass(frozen=True)
class Series:
    """The series that a dashboard's variables and some further matchers pick."""

    matchers: str

    def having(self, more: str) -> "Series":
        return Series(f"{self.matchers}, {more}")

    def named(self, metric: str) -> str:
        return f"contract_{metric}{{{self.matchers}}}"

    def rate(self, metric: str, by: str) -> str:
        return f"sum by ({by}) (rate({self.named(metric)}[$__rate_interval]))"

    def total(self, metric: str, by: str = "") -> str:
        """`increase` misses what came before the first scrape, so a series that is new in the range counts whole."""
        series = self.named(metric)
        new = f"max_over_time({series}[$__range]) unless {series} offset $__range"
        return f"round(sum by ({by}) (({new}) or increase({series}[$__range])))"

    def of_processes(self, expr: str) -> str:
        """Metrics of the whole process have no `contract`, so they are picked by the processes that have it."""
        return f"{expr} and on (job, instance) {self.named('overhead_seconds_count')}"

    def quantiles(self, histogram: str) -> dict[str, str]:
        buckets = self.rate(f"{histogram}_seconds_bucket", "le")
        return {f"p{percent}": f"histogram_quantile({percent / 100}, {buckets})" for percent in (50, 99)}


CONTRACTS = Series(f'{JOBS}, contract=~"$contract"')
ONE_CONTRACT = Series(f'{JOBS}, contract="$contract"')
OF_REQUIREMENTS = 'requirement=~"$requirement"'


def view(name: str, panels: list[Any], series: Series) -> dashboard.Dashboard:
    def labels(label: str, among: str, many: bool = True) -> Any:
        variable = dashboard.QueryVariable(label).label(label.title()).datasource(SOURCE).multi(many).include_all(many)
        variable.query(f"label_values({among}, {label})").refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        everything = model.VariableOption(selected=True, text="All", value="$__all")
        return variable.all_value(".*").current(everything) if many else variable

    others = dashboard.DashboardLink("Contract monitor").type(model.DashboardLinkType.DASHBOARDS).tags([TAG])
    built = dashboard.Dashboard(f"Contract monitor / {name.title()}").uid(f"{TAG}-{name}").tags([TAG]).refresh("30s")
    built.time("now-3h", "now").tooltip(model.DashboardCursorSync.CROSSHAIR)
    built.link(others.include_vars(True).keep_time(True))
    reloads = dashboard.AnnotationQuery().name("Reloads").datasource(SOURCE).enable(True).icon_color("blue")
    reloads.expr(series.of_processes("increase(contract_reloads_total[2m]) > 0"))
    built.annotation(reloads.title_format("Contracts reloaded").text_format("{{instance}}"))
    built.with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
    built.with_variable(labels("namespace", "contract_pending_checks"))
    built.with_variable(labels("job", 'contract_pending_checks{namespace=~"$namespace"}'))
    built.with_variable(labels("contract", Series(JOBS).named("requests_total"), many=series is CONTRACTS))
    built.with_variable(labels("requirement", series.named("requirement_info")))
    for index, each in enumerate(panels, 1):
        built.with_panel(each.id(index))
    return built


def compliance() -> list[Any]:
    chosen, by = CONTRACTS.having(OF_REQUIREMENTS), "contract, requirement"
    broken, decided = chosen.having('verdict="violation"'), chosen.having('verdict!="inconclusive"')
    provider, client = (chosen.having(f'blame="{blame}"') for blame in ("provider", "client"))
    info = chosen.named("requirement_info")
    texts = f"topk by ({by}) (1, max by ({by}, text) ({info}))"
    unused = f"{texts} unless on ({by}) {chosen.total('checks_total', by)} > 0"

    def failed_share(by: str) -> str:
        return f"({broken.total(VERDICTS, by)} / ({decided.total(VERDICTS, by)} > 0))"

    def with_text(expr: str) -> str:
        return f"({expr}) + on ({by}) group_left (text) 0 * {texts}"

    def or_zero(expr: str) -> str:
        return with_text(f"{expr} or 0 * max by ({by}) ({info})")

    def budget_left(by: str) -> str:
        return f"1 - {failed_share(by)} / {BUDGET}"

    failing_share = f"{broken.rate(VERDICTS, by)} / {decided.rate(VERDICTS, by)}"
    objective = f"for an objective of {1 - BUDGET:.1%}"
    return [
        number(
            "Promises kept",
            "Of the calls and deadlines with a verdict, once for each requirement.",
            f"1 - {failed_share('')}",
            [(None, "red"), (1 - BUDGET, "green")],
            "percentunit",
            5,
        ),
        number(
            "Error budget left",
            f"Of the worst requirement, over the selected range and {objective}.",
            f"min({budget_left(by)})",
            [(None, "red"), (0, "orange"), (0.25, "green")],
            "percentunit",
            5,
        ),
        number("Promises broken", "By the service.", broken.total(VERDICTS), bad_from(1, "red"), width=5),
        number("Client violations", "Illegal calls.", client.total("violations_total"), bad_from(1, "orange"), width=5),
        number(
            "Never exercised",
            "Requirements without a check in this range.",
            f"count({unused}) or vector(0)",
            [(None, "text")],
            width=4,
        ),
        listing(
            "Requirements",
            "Over the selected range, the worst first.",
            ["contract", "requirement", "text"],
            {
                "Failed share": or_zero(failed_share(by)),
                "Budget left": with_text(budget_left(by)),
                "Broken": or_zero(broken.total(VERDICTS, by)),
                "Kept": or_zero(chosen.having('verdict="pass"').total(VERDICTS, by)),
                "Inconclusive": or_zero(chosen.having('verdict="inconclusive"').total(VERDICTS, by)),
                "Client violations": or_zero(client.total("violations_total", by)),
            },
            leads_to="contract",
        ),
        graph(
            "Burn rate",
            f"At 1, the budget {objective} just lasts. Above the line for an hour, it pages.",
            {"{{contract}} {{requirement}}": f"{failing_share} / {BUDGET} > 0"},
            "short",
            alerts_at=14.4,
        ),
        graph(
            "Provider violations",
            "A dot is a violation with a trace.",
            {"{{contract}} {{requirement}} {{kind}}": provider.rate("violations_total", f"{by}, kind") + " > 0"},
            exemplars=True,
        ),
        graph(
            "Client violations",
            "Blocked calls never reached the service.",
            {"{{contract}} {{requirement}} {{action}}": client.rate("violations_total", f"{by}, action") + " > 0"},
        ),
        listing(
            "Never exercised",
            "Silence about these proves nothing.",
            ["contract", "requirement", "text"],
            {"": unused},
            leads_to="contract",
            width=12,
        ),
    ]


def contract() -> list[Any]:
    every, chosen = ONE_CONTRACT, ONE_CONTRACT.having(OF_REQUIREMENTS)
    of_violations = ["operation", "requirement", "kind", "blame", "action"]
    return [
        listing(
            "Violations",
            "The status page has their evidence.",
            of_violations,
            {"Count": f"{chosen.total('violations_total', ', '.join(of_violations))} > 0"},
            leads_to="compliance",
        ),
        graph(
            "Transitions",
            "Those that a call was seen to fire.",
            {"{{machine}} {{transition}}": every.rate("transitions_total", "machine, transition")},
        ),
        graph(
            "Requests",
            "`unmatched` is what the contract does not describe.",
            {"{{operation}} {{outcome}}": every.rate("requests_total", "operation, outcome")},
        ),
        listing(
            "Transitions fired",
            "Over the selected range.",
            ["machine", "transition"],
            {"Fired": every.total("transitions_total", "machine, transition")},
            leads_to="compliance",
            width=12,
        ),
        listing(
            "Operations",
            "Over the selected range.",
            ["operation"],
            {
                "Checks failed": chosen.having('verdict="violation"').total("checks_total", "operation"),
                "Checks passed": chosen.having('verdict="pass"').total("checks_total", "operation"),
                "Requests": every.total("requests_total", "operation"),
            },
            leads_to="health",
            width=12,
        ),
    ]


def health() -> list[Any]:
    every = CONTRACTS
    unsure = every.having('verdict="inconclusive"').total(VERDICTS)
    not_by_choice = every.having('reason!="sampled_out"')
    return [
        number(
            "Inconclusive",
            "Of all verdicts. Calls that sampling left out do not count.",
            f"{unsure} / {every.total(VERDICTS)}",
            bad_from(0.1, "orange"),
            "percentunit",
        ),
        number(
            "Stores down",
            "Replicas that cannot reach theirs.",
            f"sum({every.of_processes('1 - contract_store_up')})",
            bad_from(1, "red"),
        ),
        number(
            "Reloads failing",
            "Replicas on older contracts than their files.",
            f"sum({every.of_processes('1 - contract_last_reload_successful')})",
            bad_from(1, "red"),
        ),
        number(
            "Internal errors", "Faults of the monitor itself.", every.total("internal_errors_total"), bad_from(1, "red")
        ),
        graph(
            "Added latency",
            "How long the monitor held a request or its reply.",
            every.quantiles("overhead"),
            "s",
            alerts_at=0.25,
        ),
        graph("The service's latency", "Until the head of its reply.", every.quantiles("upstream_duration"), "s"),
        graph(
            "The monitor's own errors",
            "502 and 504: the service did not answer. 500 and 503: the monitor could not take the request.",
            {"{{status}}": every.rate("own_errors_total", "status")},
        ),
        graph(
            "Why checks were inconclusive",
            "The status page has the cure for each reason.",
            {"{{operation}}: {{reason}}": not_by_choice.rate("inconclusive_total", "operation, reason")},
        ),
        graph(
            "Probe load",
            "Probes, beside the requests that caused them.",
            {"probes: {{result}}": every.rate("probes_total", "result"), "requests": every.rate("requests_total", "")},
        ),
        graph("Probe latency", "Compare it with `probes.timeout`.", every.quantiles("probe_duration"), "s"),
        graph(
            "Pending checks",
            "Exchanges whose verdict is still open.",
            {"{{instance}}": every.of_processes("contract_pending_checks")},
            "short",
        ),
        graph(
            "Processor",
            "One process uses at most one core.",
            {"{{instance}}": every.of_processes("rate(process_cpu_seconds_total[$__rate_interval])")},
            "percentunit",
        ),
        graph("Memory", "Resident.", {"{{instance}}": every.of_processes("process_resident_memory_bytes")}, "bytes"),
    ]


def _as_json(built: dashboard.Dashboard) -> str:
    data = json.loads(json.dumps(built.build(), cls=JSONEncoder))
    for each in *data["links"], *data["annotations"]["list"]:
        each.pop("placement", None)  # the library's default hides them in a menu, in the versions that know it
    return json.dumps(data, indent=2, sort_keys=True) + "\n"


def generated() -> dict[Path, str]:
    views = {
        "compliance": (compliance(), CONTRACTS),
        "contract": (contract(), ONE_CONTRACT),
        "health": (health(), CONTRACTS),
    }
    files = {ROOT / f"dashboards/{name}.json": _as_json(view(name, *parts)) for name, parts in views.items()}
    rules = RULES.read_text()
    files[ROOT / "deploy/kubernetes/base/prometheus-rule.yaml"] = (
        "# Written by `make generate` from deploy/prometheus/rules.yaml.\n"
        "apiVersion: monitoring.coreos.com/v1\nkind: PrometheusRule\nmetadata:\n  name: contract-monitor\nspec:\n"
    ) + textwrap.indent(rules[rules.index("groups:") :], "  ")
    return files


def with_runbook_at(url: str, rules: str) -> str:
    if not re.fullmatch(r"https?://[^\s\"#{}]+", url):
        sys.exit("RUNBOOK_URL must be the http or https address of docs/runbook.md, without a #")
    return re.sub(r'(runbook_url: "?)[^\s#]+#', lambda match: f"{match[1]}{url}#", rules)


if __name__ == "__main__":
    for path in [RULES, RULES.with_name("rules-test.yaml")] if sys.argv[1:] else []:
        path.write_text(with_runbook_at(sys.argv[1], path.read_text()))
    for path, text in generated().items():
        path.write_text(text)
