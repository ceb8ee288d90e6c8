"""Write the Grafana dashboards, and the PrometheusRule from the alert rules. `make generate` runs this."""

import json
import textwrap
from pathlib import Path
from typing import Any

from grafana_foundation_sdk.builders import dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.common import DataSourceRef
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

ROOT = Path(__file__).parents[1]
SOURCE = DataSourceRef(type_val="prometheus", uid="${datasource}")
TAG = "contract-monitor"
CONTRACT = 'contract=~"$contract"'
REQUIREMENT = f'{CONTRACT}, requirement=~"$requirement"'
# Metrics of the whole process have no `contract`, so they are picked by the processes that have the contract.
ITS_PROCESSES = f"and on (job, instance) contract_overhead_seconds_count{{{CONTRACT}}}"


def rate(metric: str, by: str, where: str) -> str:
    return f"sum by ({by}) (rate(contract_{metric}{{{where}}}[$__rate_interval]))"


def total(metric: str, by: str, where: str) -> str:
    return f"round(sum by ({by}) (increase(contract_{metric}{{{where}}}[$__range])))"


def panel(builder: Any, title: str, description: str, width: int, height: int) -> Any:
    return builder.title(title).description(description).datasource(SOURCE).span(width).height(height)


def number(title: str, description: str, expr: str, unit: str = "short", bad: tuple[float, str] | None = None) -> Any:
    steps = [model.Threshold(color="green" if bad else "text")] + ([model.Threshold(*bad)] if bad else [])
    thresholds = dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps)
    query = prometheus.Dataquery().expr(expr).instant().ref_id("A")
    return panel(stat.Panel(), title, description, 6, 4).unit(unit).thresholds(thresholds).with_target(query)


def graph(title: str, description: str, series: dict[str, str], unit: str = "ops", exemplars: bool = False) -> Any:
    built = panel(timeseries.Panel(), title, description, 12, 8).unit(unit).min(0).fill_opacity(10)
    for ref, (legend, expr) in zip("ABCDEF", series.items(), strict=False):
        built.with_target(prometheus.Dataquery().expr(expr).legend_format(legend).exemplar(exemplars).ref_id(ref))
    return built


def listing(title: str, description: str, labels: list[str], columns: dict[str, str], width: int = 24) -> Any:
    """One row for each set of labels, and a column for each query. Columns named "" only bring their labels."""
    built = panel(table.Panel(), title, description, width, 9)
    names = {f"Value #{ref}": name for ref, name in zip("ABCDEF", columns, strict=False)}
    names |= {"Value": next(iter(columns))} if len(columns) == 1 else {}
    for ref, expr in zip("ABCDEF", columns.values(), strict=False):
        built.with_target(prometheus.Dataquery().expr(expr).instant().format(PromQueryFormat.TABLE).ref_id(ref))
    layout = {
        "excludeByName": {"Time": True} | {field: True for field, name in names.items() if not name},
        "indexByName": {field: index for index, field in enumerate([*labels, *names])},
        "renameByName": {field: name for field, name in names.items() if name},
    }
    steps = [("merge", {}), ("organize", layout)]
    return built.transformations([model.DataTransformerConfig(id_val=step, options=options) for step, options in steps])


def quantiles(histogram: str) -> dict[str, str]:
    buckets = rate(f"{histogram}_seconds_bucket", "le", CONTRACT)
    return {f"p{percent}": f"histogram_quantile({percent / 100}, {buckets})" for percent in (50, 99)}


def view(name: str, title: str, panels: list[Any], one_contract: bool = False) -> dashboard.Dashboard:
    def labels(label: str, series: str, many: bool) -> Any:
        variable = dashboard.QueryVariable(label).label(label.title()).datasource(SOURCE).multi(many).include_all(many)
        variable.query(f"label_values({series}, {label})").refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        everything = model.VariableOption(selected=True, text="All", value="$__all")
        return variable.all_value(".*").current(everything) if many else variable

    others = dashboard.DashboardLink("Contract monitor").type(model.DashboardLinkType.DASHBOARDS).tags([TAG])
    built = dashboard.Dashboard(f"Contract monitor / {title}").uid(f"{TAG}-{name}").tags([TAG]).refresh("30s")
    built.time("now-3h", "now").tooltip(model.DashboardCursorSync.CROSSHAIR).link(
        others.include_vars(True).keep_time(True)
    )
    built.with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
    built.with_variable(labels("contract", "contract_requests_total", many=not one_contract))
    built.with_variable(labels("requirement", f"contract_requirement_info{{{CONTRACT}}}", many=True))
    for index, each in enumerate(panels, 1):
        built.with_panel(each.id(index))
    return built


def compliance() -> list[Any]:
    def each(expr: str) -> str:
        """With a row for every requirement, and its text."""
        return f"({expr} or 0 * max by ({by}) ({info})) + on ({by}) group_left (text) 0 * {texts}"

    info, by = f"contract_requirement_info{{{REQUIREMENT}}}", "contract, requirement"
    texts = f"topk by ({by}) (1, max by ({by}, text) ({info}))"
    provider, client = (f'{REQUIREMENT}, blame="{blame}"' for blame in ("provider", "client"))
    on_provider = f'{REQUIREMENT}, kind!~"precondition|actor", verdict!="inconclusive"'
    unused = f"{texts} unless on ({by}) {total('checks_total', by, REQUIREMENT)} > 0"
    kept = f"1 - {total('violations_total', '', provider)} / {total('checks_total', '', on_provider)}"
    verdicts = {name: f'{REQUIREMENT}, verdict="{name}"' for name in ("pass", "inconclusive")}
    return [
        number(
            "Provider violations",
            "The service broke a promise.",
            total("violations_total", "", provider),
            bad=(1, "red"),
        ),
        number("Client violations", "Illegal calls.", total("violations_total", "", client), bad=(1, "orange")),
        number("Promises kept", "Of the conclusive checks on the service.", kept, "percentunit"),
        number("Never exercised", "Requirements without a check in this range.", f"count({unused}) or vector(0)"),
        listing(
            "Requirements",
            "Over the selected range.",
            ["contract", "requirement", "text"],
            {
                "Provider violations": each(total("violations_total", by, provider)),
                "Client violations": each(total("violations_total", by, client)),
                "Passed": each(total("checks_total", by, verdicts["pass"])),
                "Inconclusive": each(total("checks_total", by, verdicts["inconclusive"])),
            },
        ),
        graph(
            "Provider violations",
            "A dot is a violation with a trace.",
            {"{{contract}} {{requirement}} {{kind}}": rate("violations_total", f"{by}, kind", provider) + " > 0"},
            exemplars=True,
        ),
        graph(
            "Client violations",
            "Blocked calls never reached the service.",
            {"{{contract}} {{requirement}} {{action}}": rate("violations_total", f"{by}, action", client) + " > 0"},
        ),
        listing(
            "Never exercised", "Silence about these proves nothing.", ["contract", "requirement", "text"], {"": unused}
        ),
    ]


def contract() -> list[Any]:
    violations = total("violations_total", "operation, requirement, kind, blame, action", REQUIREMENT)
    return [
        graph(
            "Transitions",
            "Those that a call was seen to fire.",
            {"{{machine}} {{transition}}": rate("transitions_total", "machine, transition", CONTRACT)},
        ),
        graph(
            "Requests",
            "`unmatched` is what the contract does not describe.",
            {"{{operation}} {{outcome}}": rate("requests_total", "operation, outcome", CONTRACT)},
        ),
        listing(
            "Transitions fired",
            "Over the selected range.",
            ["machine", "transition"],
            {"Fired": total("transitions_total", "machine, transition", CONTRACT)},
            12,
        ),
        listing(
            "Operations",
            "Over the selected range.",
            ["operation"],
            {"Requests": total("requests_total", "operation", CONTRACT)}
            | {
                name.title(): total("checks_total", "operation", f'{REQUIREMENT}, verdict="{name}"')
                for name in ("pass", "violation", "inconclusive")
            },
            12,
        ),
        listing(
            "Violations",
            "The status page has their evidence.",
            ["operation", "requirement", "kind", "blame", "action"],
            {"Count": f"{violations} > 0"},
        ),
    ]


def health() -> list[Any]:
    unsure = total("checks_total", "", f'{CONTRACT}, verdict="inconclusive"')
    return [
        number(
            "Inconclusive",
            "Of all checks.",
            f"{unsure} / {total('checks_total', '', CONTRACT)}",
            "percentunit",
            (0.1, "orange"),
        ),
        number(
            "Stores down",
            "Replicas that cannot reach theirs.",
            f"sum(1 - contract_store_up {ITS_PROCESSES})",
            bad=(1, "red"),
        ),
        number(
            "Reloads failing",
            "Replicas on older contracts than their files.",
            f"sum(1 - contract_last_reload_successful {ITS_PROCESSES})",
            bad=(1, "red"),
        ),
        number(
            "Internal errors",
            "Faults of the monitor itself.",
            total("internal_errors_total", "", CONTRACT),
            bad=(1, "red"),
        ),
        graph("Added latency", "How long the monitor held a request or its reply.", quantiles("overhead"), "s"),
        graph("The service's latency", "Until the head of its reply.", quantiles("upstream_duration"), "s"),
        graph(
            "Probe load",
            "Probes, beside the requests that caused them.",
            {
                "probes: {{result}}": rate("probes_total", "result", CONTRACT),
                "requests": rate("requests_total", "", CONTRACT),
            },
        ),
        graph("Probe latency", "Compare it with `probes.timeout`.", quantiles("probe_duration"), "s"),
        graph(
            "Why checks were inconclusive",
            "docs/verdicts.md has the cure for each reason.",
            {"{{operation}}: {{reason}}": rate("inconclusive_total", "operation, reason", CONTRACT)},
        ),
        graph(
            "Pending checks",
            "Exchanges whose verdict is still open.",
            {"{{instance}}": f"contract_pending_checks {ITS_PROCESSES}"},
            "short",
        ),
        graph(
            "Processor",
            "One process uses at most one core.",
            {"{{instance}}": f"rate(process_cpu_seconds_total[$__rate_interval]) {ITS_PROCESSES}"},
            "percentunit",
        ),
        graph("Memory", "Resident.", {"{{instance}}": f"process_resident_memory_bytes {ITS_PROCESSES}"}, "bytes"),
    ]


def generated() -> dict[Path, str]:
    views = {
        "compliance": view("compliance", "Compliance", compliance()),
        "contract": view("contract", "Contract", contract(), one_contract=True),
        "health": view("health", "Health", health()),
    }
    files = {
        ROOT / f"dashboards/{name}.json": json.dumps(each.build(), cls=JSONEncoder, indent=2, sort_keys=True) + "\n"
        for name, each in views.items()
    }
    rules = (ROOT / "deploy/prometheus/rules.yaml").read_text()
    files[ROOT / "deploy/kubernetes/base/prometheus-rule.yaml"] = (
        "# Written by `make generate` from deploy/prometheus/rules.yaml.\n"
        "apiVersion: monitoring.coreos.com/v1\nkind: PrometheusRule\nmetadata:\n  name: contract-monitor\nspec:\n"
    ) + textwrap.indent(rules[rules.index("groups:") :], "  ")
    return files


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text)
