"""The `schemas` section: how strictly messages are held to their OpenAPI description."""

from monitor.formats.native.fields import Fields
from monitor.language.errors import suggest
from monitor.model.checks import MODES
from monitor.model.interface import Deviation, SchemaSettings

SCHEMA_KEYS = ("statuses", "read_only", "mode", "accept")
DEVIATION_KEYS = ("operation", "in", "pointer", "keyword")


def read_schema_settings(fields: Fields) -> SchemaSettings:
    entries = [Fields(fields.builder, item, "an entry of `accept`", DEVIATION_KEYS) for item in fields.items("accept")]
    return SchemaSettings(
        exact_statuses=bool(fields.choice("statuses", {"exact": True, "open": False})),
        allows_read_only=bool(fields.choice("read_only", {"allow": True, "deny": False})),
        mode=fields.choice("mode", MODES),
        accepted=tuple(map(_deviation, entries)),
    )


def _deviation(fields: Fields) -> Deviation:
    if not fields.entries:
        hint = "to switch all schemas off, write `mode: off` under `schemas`"
        fields.diagnostics.error("missing-key", "an empty entry would accept every deviation", fields.place, hint)
    pointer = fields.snippet("pointer")
    if pointer and pointer.text and not pointer.text.startswith("/"):
        hint = f"write /{pointer.text}"
        fields.diagnostics.error("bad-value", "a JSON pointer starts with a slash", pointer.place, hint)
    direction = fields.choice("in", {"request": "request", "response": "response"})
    return Deviation(
        fields.text("operation") or None, direction, pointer.text if pointer else None, fields.text("keyword") or None
    )


def check_accepted_operations(fields: Fields) -> None:
    """Once the OpenAPI file is read. It is only a warning, since a new version of that file may drop an operation."""
    rules = fields.builder.contract.interfaces
    names = {rule.name for rule in rules} | {str(rule.route) for rule in rules}
    for item, deviation in zip(fields.items("accept"), fields.builder.contract.schemas.accepted, strict=True):
        if deviation.operation is not None and deviation.operation not in names:
            message = f"the OpenAPI file has no operation `{deviation.operation}`"
            hint = suggest(deviation.operation, names, "give an operationId, or a method and path")
            fields.diagnostics.warn("not-in-openapi", message, item.place, hint)
