"""The `scope` section: what tells one tenant's instances from another's."""

from monitor.formats.native.fields import Fields
from monitor.formats.source import Snippet
from monitor.model.contract import HEADER_NAME, CertificateActors, TokenActors
from monitor.model.machine import KeySource

SCOPE_KEYS = ("header", "cookie", "claim")


def read_scope(top: Fields) -> tuple[KeySource, ...]:
    """The contract's `actors` must have been read."""
    sources = []
    for item in top.items("scope"):
        fields = Fields(top.builder, item, "`scope`", SCOPE_KEYS)
        if not fields.entries:
            fields.require("header", "X-Tenant")
        for kind in SCOPE_KEYS:
            name = fields.snippet(kind)
            if name and _is_usable(fields, kind, name):
                sources.append(KeySource(kind, name.text))
    return tuple(dict.fromkeys(sources))


def _is_usable(fields: Fields, kind: str, name: Snippet) -> bool:
    has_claims = isinstance(fields.builder.contract.actors, TokenActors | CertificateActors)
    if kind == "claim" and not has_claims:
        message = "`scope` reads a claim, but the contract does not say how to verify one"
        fields.diagnostics.error("no-actors", message, name.place, "add `actors: {jwt: ...}`")
    elif kind != "claim" and not HEADER_NAME.fullmatch(name.text):
        fields.diagnostics.error(
            "header", f"`{name.text}` is not a {kind} name", name.place, "use letters, digits and -"
        )
    else:
        return True
    return False
