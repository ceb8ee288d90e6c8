"""From a request line to the operations that it may be, however it is spelled."""

import re
from dataclasses import dataclass
from urllib.parse import unquote_to_bytes

from monitor.model.endpoint import Endpoint
from monitor.model.routing import Match, spellings
from monitor.model.rules import READ_METHODS
from monitor.proxy.catalog import Catalog
from monitor.wire.messages import OVERRIDES, Request, WireError

_ABSOLUTE = re.compile(rb"[A-Za-z][\w+.-]*://(?:[^/?#@]*@)?([^/?#]*)")
_IN_MULTIPART = re.compile(rb'name="?_method\b[^\r\n]{0,200}\r\n(?:[^\r\n]{1,500}\r\n){0,5}\r\n(\w++)')


@dataclass(slots=True)
class Matched:
    method: str
    path: str
    query: str
    readings: list[list[str]]
    endpoints: list[Match[Endpoint]]
    is_write: bool
    sent_as: str | None = None
    two_faced: bool = False


def match(catalog: Catalog, request: Request, prefix: str) -> Matched:
    """Raises WireError for a target that cannot be forwarded."""
    if request.target[:1] != b"/":
        _to_origin_form(request)
    path, _, query = request.target.decode(errors="surrogateescape").partition("?")
    if "#" in path:
        path = path.partition("#")[0]
    readings = spellings(path)
    if prefix and "." in path.replace("%2e", ".").replace("%2E", "."):
        _stay_below_prefix(path)
    sent = request.method.decode()
    method = sent.upper()  # some services take `delete` for DELETE
    matched = Matched(method, path, query, readings, catalog.match(method, readings), method not in READ_METHODS)
    matched.sent_as = None if sent == method else sent
    if "%2F" in path or "%2f" in path:
        _heed_encoded_slashes(catalog, matched)
    return matched


def _heed_encoded_slashes(catalog: Catalog, matched: Matched) -> None:
    """To most services `%2F` is part of an id, but WSGI and others decode it before they route."""
    readings = spellings(matched.path.replace("%2F", "/").replace("%2f", "/"))
    known = {endpoint for endpoint, _ in matched.endpoints}
    others = [match for match in catalog.match(matched.method, readings) if match[0] not in known]
    if others and known and any(endpoint.gates for endpoint, _ in others):
        raise WireError(400, "an encoded slash makes this request ambiguous")
    matched.readings += readings
    matched.two_faced = bool(others)
    matched.endpoints = matched.endpoints or others


def _to_origin_form(request: Request) -> None:
    if request.target == b"*" and request.method == b"OPTIONS":
        return
    absolute = _ABSOLUTE.match(request.target)
    if absolute is None:
        raise WireError(400, "the request's target is not a path")
    rest = request.target[absolute.end() :]
    request.target = rest if rest.startswith(b"/") else b"/" + rest
    # RFC 9112, 3.2.2: the target's authority replaces any Host header.
    if request.steering.get(b"host") != absolute[1]:
        request.drop((b"host",))
        request.fields.insert(0, (b"Host", absolute[1]))
        request.steering[b"host"] = absolute[1]


def _stay_below_prefix(path: str) -> None:
    """`/../v1/orders/1` would match nothing here, and yet reach `/v1/orders/1` behind the prefix `/v1`."""
    anchor = "\0"
    if any(segments[:1] != [anchor] for segments in spellings(f"/{anchor}{path}")):
        raise WireError(400, "the path leads out of the path in --upstream")


def may_hide_override(catalog: Catalog, request: Request, matched: Matched) -> bool:
    """Whether the body could hold a `_method` that matters. Some services take a body without a type for a form."""
    kind = request.steering.get(b"content-type", b"form-").lower()
    if matched.method != "POST" or not (b"form-" in kind or not kind):
        return False
    return bool(matched.endpoints or catalog.other_methods("POST", matched.readings))


def apply_overrides(catalog: Catalog, request: Request, matched: Matched, form_read: bool) -> None:
    """Check the request as the method that it asks to be taken for. Raises WireError where that is unsafe."""
    named = [word for name in OVERRIDES for word in request.steering.get(name, b"").split(b",")]
    named += _form_overrides(matched.query.encode(errors="surrogateescape"))
    if form_read:
        content = b"".join(request.pieces)
        encoded = any(name.lower() == b"content-encoding" for name, _ in request.fields)
        if b"multipart/" in request.steering.get(b"content-type", b"").lower():
            named += _IN_MULTIPART.findall(content)
        elif request.complete and not encoded:
            named += _form_overrides(content)
        elif request.media_type and any(e.gates for e in catalog.other_methods("POST", matched.readings)):
            status, why = (400, "compressed") if request.complete else (413, "larger than --inspect-limit")
            raise WireError(status, f"the form is {why}, so a `_method` in it cannot be checked")
    methods = dict.fromkeys(word.strip().upper().decode("latin-1") for word in named if word.strip())
    methods.pop(matched.method, None)
    if not methods:
        return
    matched.is_write = matched.is_write or not READ_METHODS.issuperset(methods)
    candidates = {m: found for m in (*methods, matched.method) if (found := catalog.match(m, matched.readings))}
    # Only the service knows whether it honours an override, so a request that matches as it is has two faces.
    two_faced = len(candidates) > 1 or matched.method in candidates
    matched.two_faced |= two_faced or matched.method in READ_METHODS
    if two_faced and any(endpoint.gates for found in candidates.values() for endpoint, _ in found):
        raise WireError(400, "a method override makes this request ambiguous; send the method itself")
    if candidates:
        matched.sent_as = request.method.decode()
        matched.method, matched.endpoints = next(iter(candidates.items()))


def _form_overrides(form: bytes) -> list[bytes]:
    if b"_method" not in (unquote_to_bytes(form) if b"%" in form else form):
        return []
    pairs = (pair.partition(b"=") for pair in form.split(b"&"))
    return [unquote_to_bytes(value) for name, _, value in pairs if unquote_to_bytes(name) == b"_method"]
