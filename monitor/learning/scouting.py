"""The contract that the proxy runs while it learns. Its only purpose is to have each write probed.

So learning sends its probes as `flag` mode does, by the same code and under the same limits. Its verdicts are ignored.
"""

import json
from collections.abc import Mapping

from monitor.learning.fields import spelled
from monitor.learning.survey.api import LOCATION, Api, Binding, Route
from monitor.learning.writer import header_settings, resource_lines

NAME = "learning"


def scouting_contract(api: Api, lag_by_entity: Mapping[str, float]) -> str:
    operations = [
        _operation(route, binding, api, lag_by_entity.get(binding.entity, 0.0))
        for route in api.routes.values()
        for binding in route.bindings
        if api.entities[binding.entity].reads
    ]
    resources = [line for entity in api.entities.values() for read in entity.reads for line in resource_lines(read)]
    lines = ["format: 1", f"name: {NAME}", *(["paths: exact"] if api.exact_paths else []), *header_settings(api)]
    if operations:
        lines += ["resources:", *(f"  {line}" for line in resources), f"operations: {json.dumps(operations)}"]
    return "\n".join(lines) + "\n"


def _operation(route: Route, binding: Binding, api: Api, lag: float) -> dict[str, object]:
    reads = api.entities[binding.entity].reads
    state = f"[{', '.join(read.name for read in reads)}]"
    operation: dict[str, object] = {"name": route.name, "request": str(route), "may_refuse": [404, 405, 409, 410, 500]}
    if binding.variable and binding.source != LOCATION:
        operation["bind"] = {binding.variable: spelled(binding.source)}
    if binding.is_optional:
        operation["when"] = f"has({spelled(binding.source)})"
    if lag:  # the probes go on until something shows
        shown = f"exists({reads[0].name}) and size({state}) > 0" if binding.creates else f"{state} != old({state})"
        return operation | {"ensures": shown, "within": f"{lag:g}s"}
    return operation | {"ensures": f"size({state}) > 0" if binding.creates else f"size({state}) == size(old({state}))"}
