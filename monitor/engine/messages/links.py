"""The links that a reply offers, in a `Link` header or under `links` or `_links` in its body."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from urllib.parse import urljoin, urlsplit

from monitor.engine.messages.message import Message
from monitor.language.values import Value

_LINK_HEADER = re.compile(r'<([^<>]*)>((?:[^<"]|"[^"]*")*)')
_PARAMETER = re.compile(r';\s*(\w+)\s*=\s*(?:"([^"]*)"|([^\s;,]*))')
_QUERY_TEMPLATE = re.compile(r"\{[?&].*")
_BODY_FIELDS = ("links", "_links")


@dataclass(frozen=True, slots=True)
class Link:
    """A call that a reply offers."""

    method: str
    """Empty if the link names none."""
    path: str


def offered_links(reply: Message, request_path: str) -> Iterator[Link]:
    """All but the `self` link, resolved against the path of the request."""
    for attributes in (*_in_header(reply), *_in_body(reply)):
        href = attributes.get("href")
        if not isinstance(href, str) or attributes.get("rel") == "self":
            continue
        path = resolve_path(request_path, _QUERY_TEMPLATE.sub("", href))
        if path is not None:
            yield Link(str(attributes.get("method") or "").upper(), path)


def resolve_path(request_path: str, reference: str) -> str | None:
    """The path that a link or a `Location` leads to. None if it is not a URL."""
    try:
        return urlsplit(urljoin(request_path, reference)).path
    except ValueError:
        return None


def _in_header(reply: Message) -> Iterator[Mapping[str, Value]]:
    for href, parameters in _LINK_HEADER.findall(reply.headers.get("link", "")):
        attributes = {name.lower(): quoted or bare for name, quoted, bare in _PARAMETER.findall(parameters)}
        yield attributes | {"href": href}


def _in_body(reply: Message) -> Iterator[Mapping[str, Value]]:
    if not isinstance(reply.body, dict):
        return
    for name in _BODY_FIELDS:
        links = reply.body.get(name)
        if isinstance(links, dict):
            for relation, targets in links.items():
                yield from _with_relation(relation, targets)
        else:
            yield from _with_relation(None, links)


def _with_relation(relation: str | None, targets: Value) -> Iterator[Mapping[str, Value]]:
    """`targets` is a URL, a link object, or a list of link objects."""
    if isinstance(targets, str):
        targets = {"href": targets}
    for target in targets if isinstance(targets, list) else [targets]:
        if isinstance(target, dict):
            yield {"rel": relation} | target
