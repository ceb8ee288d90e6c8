"""From a request line to the operations that it may be, however it is spelled."""

import re
from dataclasses import dataclass
from urllib.parse import unquote_to_bytes

from monitor.engine.questions.rule import Selection
from monitor.model.routing import Target, normalised_paths
from monitor.model.rules import READ_METHODS
from monitor.proxy.catalog import Catalog
from monitor.wire.messages import OVERRIDES, Request, WireError

_ABSOLUTE = re.compile(rb"[A-Za-z][\w+.-]*://(?:[^/?#@]*@)?([^/?#]*)")
_ENCODED_SLASH = re.compile(r"%2[Ff]")
_SLASH_AMONG_TEXT = re.compile(r"(?<!/)%2[Ff]|%2[Ff](?!/|$)")
_IN_MULTIPART = re.compile(rb'name="?_method\b[^\r\n]{0,200}\r\n(?:[^\r\n]{1,500}\r\n){0,5}\r\n(\w++)')


@dataclass(slots=True, eq=False)
class Matched:
    """A request line, and the endpoints that it matches."""

    method: str
    target: Target
    endpoints: list[Selection]
    """Until the `select` phase, a contract may have several."""
    is_write: bool
    sent_as: str | None = None
    """The method in the request line, if `method` is another."""
    ambiguous_route: bool = False

    @property
    def needs_selecting(self) -> bool:
        return bool(self.endpoints) and any(each.endpoint.is_conditional for each in self.endpoints)


NO_MATCH = Matched("", Target("", "", []), [], is_write=False)


def match(catalog: Catalog, request: Request, prefix: str) -> Matched:
    """Raises WireError for a target that cannot be forwarded."""
    if request.target[:1] != b"/":
        _to_origin_form(request)
    path, _, query = request.target.decode(errors="surrogateescape").partition("?")
    if "#" in path:
        path = path.partition("#")[0]
    target = Target(path, query, normalised_paths(path))
    if prefix and "." in path.replace("%2e", ".").replace("%2E", "."):
        _stay_below_prefix(path)
    sent = request.method.decode()
    method = sent.upper()  # some services take `delete` for DELETE
    matched = Matched(method, target, catalog.routes.match(method, target), method not in READ_METHODS)
    if sent != method:
        matched.sent_as = sent
    return matched


def heed_encoded_slashes(catalog: Catalog, matched: Matched) -> None:
    """To most services `%2F` is part of an id, but WSGI and others decode it before they route. Raises WireError."""
    target = matched.target
    known = {each.endpoint for each in matched.endpoints}
    # A segment that is only `%2F`, such as RabbitMQ's default host, would vanish. It is an id if a route takes it so.
    slash = _SLASH_AMONG_TEXT if known else _ENCODED_SLASH
    decoded = Target.of(slash.sub("/", target.path), target.query)
    candidates = catalog.routes.match(matched.method, decoded)
    others = [each for each in candidates if each.endpoint not in known and not each.endpoint.contract.exact_paths]
    if known and _any_may_reject(others):
        raise WireError(400, "an encoded slash makes this request ambiguous; if `%2F` is data, set `paths: exact`")
    target.normalised += decoded.normalised
    matched.ambiguous_route = bool(others)
    matched.endpoints = matched.endpoints or others


def _any_may_reject(candidates: list[Selection]) -> bool:
    return any(each.endpoint.may_reject for each in candidates)


def _to_origin_form(request: Request) -> None:
    if request.target == b"*" and request.method == b"OPTIONS":
        return
    absolute = _ABSOLUTE.match(request.target)
    if absolute is None:
        raise WireError(400, "the request's target is not a path")
    rest = request.target[absolute.end() :]
    request.target = rest if rest.startswith(b"/") else b"/" + rest
    # RFC 9112, 3.2.2: the target's authority replaces any Host header.
    if request.control_headers.get(b"host") != absolute[1]:
        request.drop((b"host",))
        request.fields.insert(0, (b"Host", absolute[1]))
        request.control_headers[b"host"] = absolute[1]


def _stay_below_prefix(path: str) -> None:
    """`/../v1/orders/1` would match nothing here, and yet reach `/v1/orders/1` behind the prefix `/v1`."""
    anchor = "\0"
    if any(segments[:1] != [anchor] for segments in normalised_paths(f"/{anchor}{path}")):
        raise WireError(400, "the path leads out of the path in --upstream")


def may_override_method(request: Request, matched: Matched) -> bool:
    """A header, the query or a form can ask a service to take the request for another method."""
    may_be_in_query = "_method" in matched.target.query or "%" in matched.target.query
    may_be_in_form = matched.method == "POST"
    return may_be_in_query or may_be_in_form or not request.control_headers.keys().isdisjoint(OVERRIDES)


def form_may_override_method(catalog: Catalog, request: Request, matched: Matched) -> bool:
    """Whether the body could hold a `_method` that matters. Some services take a body without a type for a form."""
    content_type = request.control_headers.get(b"content-type", b"").lower()
    may_be_form = b"form-" in content_type or not content_type
    if matched.method != "POST" or not may_be_form:
        return False
    return bool(matched.endpoints or catalog.routes.under_other_methods("POST", matched.target))


def apply_overrides(catalog: Catalog, request: Request, matched: Matched, form_is_read: bool) -> None:
    """Check the request as the method that it asks to be taken for. Raises WireError where that is unsafe."""
    methods = _methods_asked_for(catalog, request, matched, form_is_read)
    if not methods:
        return
    matched.is_write = matched.is_write or not READ_METHODS.issuperset(methods)
    candidates = {}
    for method in (*methods, matched.method):
        if matches := catalog.routes.match(method, matched.target):
            candidates[method] = matches
    # Only the service knows whether it honours an override, so a request that also matches as it is may be either.
    is_ambiguous = len(candidates) > 1 or matched.method in candidates
    if is_ambiguous and any(map(_any_may_reject, candidates.values())):
        raise WireError(400, "a method override makes this request ambiguous; send the method itself")
    matched.ambiguous_route |= is_ambiguous or matched.method in READ_METHODS
    if candidates:
        matched.sent_as = request.method.decode()
        matched.method, matched.endpoints = next(iter(candidates.items()))


def _methods_asked_for(catalog: Catalog, request: Request, matched: Matched, form_is_read: bool) -> list[str]:
    words = [word for name in OVERRIDES for word in request.control_headers.get(name, b"").split(b",")]
    words += _form_overrides(matched.target.query.encode(errors="surrogateescape"))
    if form_is_read:
        words += _body_overrides(catalog, request, matched)
    methods = dict.fromkeys(word.strip().upper().decode("latin-1") for word in words)
    return [method for method in methods if method not in ("", matched.method)]


def _body_overrides(catalog: Catalog, request: Request, matched: Matched) -> list[bytes]:
    content = b"".join(request.pieces)
    if b"multipart/" in request.control_headers.get(b"content-type", b"").lower():
        return _IN_MULTIPART.findall(content)
    is_compressed = any(name.lower() == b"content-encoding" for name, _ in request.fields)
    if request.complete and not is_compressed:
        return _form_overrides(content)
    others = catalog.routes.under_other_methods("POST", matched.target)
    if request.media_type and any(endpoint.may_reject for endpoint in others):
        status, why = (400, "compressed") if request.complete else (413, "larger than --inspect-limit")
        raise WireError(status, f"the form is {why}, so a `_method` in it cannot be checked")
    return []


def _form_overrides(form: bytes) -> list[bytes]:
    if b"_method" not in (unquote_to_bytes(form) if b"%" in form else form):
        return []
    pairs = (pair.partition(b"=") for pair in form.split(b"&"))
    return [unquote_to_bytes(value) for name, _, value in pairs if unquote_to_bytes(name) == b"_method"]
