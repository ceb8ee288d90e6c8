"""The long form of a violation: what each probe saw, and a command that repeats the call. All of it masked."""

import json
import re
import shlex
from dataclasses import dataclass
from decimal import Decimal

from monitor.engine import bodies
from monitor.engine.exchange import Call
from monitor.engine.looking import Snapshot
from monitor.engine.masking import MASK, Masker
from monitor.language.unknown import Unknown
from monitor.language.values import Element, Prose, Value

_MOST_PROBES = 40
_LONGEST_BODY = 4000
# curl works these out itself, and a repeat is not part of the same trace.
_LEFT_TO_CURL = re.compile(r"host|content-(length|encoding)|accept-encoding|expect|trace(parent|state)")


@dataclass(frozen=True, slots=True)
class Sighting:
    resource: str
    request: str
    status: int | None
    body: Value
    """Why there is no status, if there is none."""


@dataclass(frozen=True, slots=True)
class Dossier:
    before: list[Sighting]
    after: list[Sighting]
    curl: str | None = None


def sightings(snapshot: Snapshot, masker: Masker) -> list[Sighting]:
    found = []
    for resource, seen in list(snapshot.observations.items())[:_MOST_PROBES]:
        known = all(name in snapshot.variables for name in resource.template.variables)
        path, _, query = (resource.template.expand(snapshot.variables) if known else str(resource.template)).partition(
            "?"
        )
        request = f"{resource.method} {masker.target(path, query)}"
        if isinstance(seen, Unknown):
            found.append(Sighting(resource.name, request, None, seen.detail or str(seen.reason)))
        else:
            # Only fields have names that could mark them as secret.
            opaque = isinstance(seen.body, Prose) or (masker.is_secret(resource.name) and seen.body is not None)
            body = None if seen.status in resource.absent else "(not shown)" if opaque else masker.value(seen.body)
            found.append(Sighting(resource.name, request, seen.status, body))
    return found


def curl_command(call: Call, masker: Masker) -> str:
    headers = call.message.headers
    url = f"{call.scheme}://{headers.get('host', 'localhost')}{masker.target(call.path, call.query)}"
    method = call.sent_as or call.method
    parts = [["curl", "--globoff", "--path-as-is", *(["--head"] if method == "HEAD" else ["-X", method]), url]]
    for raw_name, raw_value in list(call.message.fields)[:50]:
        name, value = raw_name.decode("latin-1"), raw_value.decode("latin-1").strip()
        if not _LEFT_TO_CURL.fullmatch(name.lower()):
            shown = MASK if masker.is_secret(name) else masker.target(*value.split("?", 1))
            parts.append(["-H", f"{name}: {shown}" if value else f"{name};"])
    if call.message.content != b"":
        text = _body_text(call, masker)
        parts.append(["--data-raw", text] if text and len(text) <= _LONGEST_BODY else ["--data-binary", "@body"])
    lines = (shlex.join("".join(c if c.isprintable() else "?" for c in word) for word in part) for part in parts)
    return " \\\n  ".join(lines)


def _body_text(call: Call, masker: Masker) -> str | None:
    """None for a body in which secrets cannot be found with certainty."""
    content, body = call.message.content, call.message.body
    kind = call.message.headers.get("content-type", "").lower()
    if isinstance(content, Unknown) or len(content) > _LONGEST_BODY or kind.startswith("multipart/"):
        return None
    if not isinstance(body, dict | list) or isinstance(body, Element):
        return None
    if kind.startswith(bodies.FORM) and not content.lstrip().startswith((b"{", b"[")):
        return None if "content-encoding" in call.message.headers else masker.target("", content.decode("latin-1"))[1:]
    return _json(body, masker)


def _json(value: Value, masker: Masker) -> str:
    if isinstance(value, dict):
        pairs = (f"{json.dumps(k)}: {_json(MASK if masker.hides(k, value) else v, masker)}" for k, v in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(_json(item, masker) for item in value) + "]"
    if isinstance(value, Decimal):
        return str(value)
    return json.dumps(masker.text(value, _LONGEST_BODY) if isinstance(value, str) else value)
