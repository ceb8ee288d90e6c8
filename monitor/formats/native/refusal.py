"""The `refusal` section: the body and headers of the monitor's own rejections."""

import re
from collections.abc import Iterator

from monitor.formats.native.fields import Fields, scalar
from monitor.formats.source import Snippet
from monitor.formats.yaml_tree import Mapping, Scalar, Sequence, Tree
from monitor.model.contract import HEADER_NAME, REFUSAL_REFERENCE, RefusalShape

REFUSAL_KEYS = ("body", "headers")
_FRAMING = re.compile(r"content-length|content-encoding|transfer-encoding|connection|upgrade|trailer", re.IGNORECASE)


def read_refusal(top: Fields) -> RefusalShape | None:
    if "refusal" not in top:
        return None
    fields = top.section("refusal", REFUSAL_KEYS)
    body = fields.get("body")
    for text in _texts_in(body):
        _check_references(fields, text.snippet)
    return RefusalShape(body.data() if body else None, tuple(_headers(fields)))


def _texts_in(tree: Tree | None) -> Iterator[Scalar]:
    if isinstance(tree, Scalar):
        yield tree
    elif isinstance(tree, Sequence):
        for item in tree.items:
            yield from _texts_in(item)
    elif isinstance(tree, Mapping):
        for _, value in tree.entries.values():
            yield from _texts_in(value)


def _headers(fields: Fields) -> Iterator[tuple[str, str]]:
    for name, tree in fields.named("headers"):
        value = scalar(fields.builder, tree, f"`{name.text}`")
        if not HEADER_NAME.fullmatch(name.text):
            message = f"`{name.text}` is not a header name"
            fields.diagnostics.error("header", message, name.place, "use letters, digits and -")
        elif _FRAMING.fullmatch(name.text):
            fields.diagnostics.error("header", f"the monitor sets `{name.text}` itself", name.place, "remove it")
        elif value:
            _check_references(fields, value)
            yield name.text, value.text.strip()


def _check_references(fields: Fields, text: Snippet) -> None:
    if "${" in REFUSAL_REFERENCE.sub("", text.text):
        hint = "write ${detail}, ${kind}, ${status} or ${id}"
        fields.diagnostics.error("bad-value", "a refusal cannot fill in this `${`", text.place, hint)
