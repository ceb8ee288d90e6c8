"""The kinds of panel that the dashboards are made of."""

from typing import Any

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.common import DataSourceRef, GraphThresholdsStyleMode, LegendDisplayMode
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = DataSourceRef(type_val="prometheus", uid="${datasource}")
TAG = "contract-monitor"
Steps = list[tuple[float | None, str]]
"""Each colour holds from its value upward."""


def bad_from(value: float, colour: str) -> Steps:
    return [(None, "green"), (value, colour)]


def _thresholds(steps: Steps) -> Any:
    listed = [model.Threshold(value, colour) for value, colour in steps]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(listed)


def _panel(builder: Any, title: str, description: str, width: int, height: int) -> Any:
    return builder.title(title).description(description).datasource(SOURCE).span(width).height(height)


def number(title: str, description: str, expr: str, steps: Steps, unit: str = "short", width: int = 6) -> Any:
    query = prometheus.Dataquery().expr(expr).instant().ref_id("A")
    built = _panel(stat.Panel(), title, description, width, 4)
    return built.unit(unit).thresholds(_thresholds(steps)).with_target(query)


def graph(
    title: str,
    description: str,
    series: dict[str, str],
    unit: str = "ops",
    exemplars: bool = False,
    alerts_at: float | None = None,
) -> Any:
    legend = common.VizLegendOptions().show_legend(True).display_mode(LegendDisplayMode.LIST)
    built = _panel(timeseries.Panel(), title, description, 12, 8).unit(unit).min(0).fill_opacity(10).legend(legend)
    if alerts_at is not None:
        style = common.GraphThresholdsStyleConfig().mode(GraphThresholdsStyleMode.DASHED)
        built.thresholds(_thresholds(bad_from(alerts_at, "red"))).thresholds_style(style)
    for ref, (name, expr) in zip("ABCDEF", series.items(), strict=False):
        built.with_target(prometheus.Dataquery().expr(expr).legend_format(name).exemplar(exemplars).ref_id(ref))
    return built


def listing(
    title: str, description: str, labels: list[str], columns: dict[str, str], leads_to: str, width: int = 24
) -> Any:
    """One row for each set of labels, and a column for each query. A column named "" only brings its labels.

    The first column sorts the rows, the largest first. Each row links to the dashboard `leads_to`.
    """
    built = _panel(table.Panel(), title, description, width, 9)
    names = {f"Value #{ref}": name for ref, name in zip("ABCDEF", columns, strict=False)}
    first = next(iter(columns))
    names |= {"Value": first} if len(columns) == 1 else {}
    for ref, expr in zip("ABCDEF", columns.values(), strict=False):
        built.with_target(prometheus.Dataquery().expr(expr).instant().format(PromQueryFormat.TABLE).ref_id(ref))
    layout = {
        "excludeByName": {"Time": True} | {field: True for field, name in names.items() if not name},
        "indexByName": {field: index for index, field in enumerate([*labels, *names])},
        "renameByName": {field: name for field, name in names.items() if name},
    }
    steps = [("merge", {}), ("organize", layout)]
    built.transformations([model.DataTransformerConfig(id_val=step, options=options) for step, options in steps])
    built.sort_by([common.TableSortByFieldState().display_name(first or labels[0]).desc(bool(first))])
    for name in (name for name in columns if name.endswith(("share", "left"))):
        built.override_by_name(name, [model.DynamicConfigValue("unit", "percentunit")])
    linked = "requirement" if "requirement" in labels else labels[0]
    return built.override_by_name(linked, [model.DynamicConfigValue("links", [_link(leads_to, labels)])])


def _link(name: str, labels: list[str]) -> dict[str, str]:
    """It keeps the time range and the variables, and narrows those that the row has a value for."""
    settings = ["${__url_time_range}", *(f"${{{each}:queryparam}}" for each in ("datasource", "namespace", "job"))]
    for each in "contract", "requirement":
        settings.append(
            f"var-{each}=${{__data.fields.{each}:percentencode}}" if each in labels else f"${{{each}:queryparam}}"
        )
    return {"title": f"Open in {name.title()}", "url": f"/d/{TAG}-{name}?{'&'.join(settings)}"}
