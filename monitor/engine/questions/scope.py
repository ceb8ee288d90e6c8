"""Whose data does a call concern? Two tenants may each have an order 1, and every caller has a `/me`.

The scope travels as a variable of the call, so it reaches every instance key, lock and record.
"""

from collections.abc import Mapping
from hashlib import sha256

from monitor.engine.messages.cookies import sent_cookies
from monitor.engine.messages.exchange import Call
from monitor.engine.messages.json_body import json_text
from monitor.language.unknown import Unknown
from monitor.language.values import Value, member
from monitor.model.contract import Contract
from monitor.model.machine import KeySource

SCOPE = "#scope"
"""The variable that holds the hash. No contract can write this name. It is stored, so it must not change."""
HOST = KeySource("header", "Host")
"""A service may pick the tenant or the site by it, whether or not the contract says so."""


def scope_values(contract: Contract, call: Call) -> dict[KeySource, str] | Unknown:
    """Calls that lack a header, cookie or claim share the empty value."""
    values = {}
    for source in contract.scope:
        if source.kind == "header":
            values[source] = _header(call, source.name.lower())
        elif source.kind == "cookie":
            values[source] = sent_cookies(call.message).get(source.name, "")
        elif isinstance(call.caller, Unknown):
            return call.caller
        else:
            values[source] = _claim(call.caller.claims or {}, source.name)
    return values


def _header(call: Call, name: str) -> str:
    value = call.message.headers.get(name, "")
    return value.lower().removesuffix(":80").removesuffix(":443") if name == "host" else value


def _claim(claims: Mapping[str, Value], name: str) -> str:
    """Dots lead to a nested claim, unless a claim has them in its own name."""
    value: Value = dict(claims)
    for step in [name] if name in claims else name.split("."):
        value = member(value, step)
    if value is None:
        return ""
    return value if isinstance(value, str) else json_text(value)


def hashed_scope(values: Mapping[KeySource, str]) -> str:
    """Empty for a contract without `scope`. It is the same in every contract that names the same sources."""
    if not values:
        return ""
    parts = sorted((source.kind, source.name.lower(), str(value)) for source, value in values.items())
    return sha256(repr(parts).encode()).hexdigest()[:32]


def header_variable(source: KeySource) -> str:
    """The variable under which a record keeps a header that the probes for a deadline must carry."""
    return f"#header {source.name.lower()}"


def stored_headers(contract: Contract, variables: Mapping[str, str]) -> dict[KeySource, str]:
    sources = (source for source in contract.scope if source.kind == "header")
    return {source: variables[header_variable(source)] for source in sources if header_variable(source) in variables}
