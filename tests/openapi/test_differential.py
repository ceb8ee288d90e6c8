"""Generated requests, in each style, judged by the monitor and by openapi-core.

The test writes each value out by the specification's table of styles, and so knows the right answer for itself.
"""

import json
from urllib.parse import parse_qsl, quote

import openapi_core
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openapi_core.testing import MockRequest
from werkzeug.datastructures import MultiDict

from monitor.formats import load_contract
from tests.support.transcript import judge

NUMBER = {"type": "integer", "maximum": 50}
SCHEMAS = {
    "scalar": NUMBER,
    "array": {"type": "array", "items": NUMBER},
    "object": {"type": "object", "required": ["r"], "properties": {"r": NUMBER, "g": NUMBER}},
}
SCALARS = st.integers(0, 60) | st.sampled_from(["x", "1e", "true"])
VALUES = {
    "scalar": SCALARS,
    "array": st.lists(SCALARS, min_size=1, max_size=3),
    "object": st.dictionaries(st.sampled_from("rg"), SCALARS, min_size=1),
}
STYLES = [
    *((where, style, explode, kind) for where, style in [("query", "form"), ("body", "form"), ("header", "simple"), ("path", "simple"), ("path", "label"), ("path", "matrix")] for explode in (False, True) for kind in SCHEMAS),
    *((where, style, False, kind) for where in ("query", "body") for style in ("spaceDelimited", "pipeDelimited") for kind in ("array", "object")),
    *((where, "deepObject", True, "object") for where in ("query", "body")),
    *(("cookie", "form", False, kind) for kind in SCHEMAS),
]  # fmt: skip


def why_openapi_core_differs(style, explode, kind):
    """In each of these, version 0.23 rejects valid requests."""
    if style in ("label", "matrix"):
        return "it looks for a path variable named `.p` or `;p`, as in RFC 6570, and OpenAPI writes `{p}`"
    if style == "spaceDelimited":
        return "it splits at `%20`, in text that has been decoded already"
    if (style, explode, kind) == ("form", True, "object"):
        return "it looks for the object's own name, which an exploded object does not send"
    return None


def pairs_of(style, explode, value):
    """For the styles that have names."""
    if isinstance(value, dict) and explode:
        return [(f"p[{name}]" if style == "deepObject" else name, item) for name, item in value.items()]
    if isinstance(value, list) and explode:
        return [("p", item) for item in value]
    return [("p", joined({"spaceDelimited": " ", "pipeDelimited": "|"}.get(style, ","), False, value))]


def joined(separator, explode, value):
    if isinstance(value, dict):
        return separator.join(f"{name}{'=' if explode else separator}{item}" for name, item in value.items())
    return separator.join(map(str, value)) if isinstance(value, list) else str(value)


def written(style, explode, value):
    if style == "simple":
        return joined(",", explode, value)
    if style == "label":
        return "." + joined("." if explode else ",", explode, value)
    pairs = [f"{name}={quote(str(item), safe=',')}" for name, item in pairs_of(style, explode, value)]
    return ";" + ";".join(pairs) if style == "matrix" else "&".join(pairs)


def fits(value):
    if isinstance(value, dict):
        return "r" in value and all(map(fits, value.values()))
    return all(map(fits, value)) if isinstance(value, list) else isinstance(value, int) and value <= 50


def description(where, style, explode, kind):
    how = {"style": style, "explode": explode}
    if where == "body":
        form = {
            "schema": {"type": "object", "required": ["p"], "properties": {"p": SCHEMAS[kind]}},
            "encoding": {"p": how},
        }
        operation = {"requestBody": {"content": {"application/x-www-form-urlencoded": form}}}
    else:
        operation = {"parameters": [{"name": "p", "in": where, "required": True, "schema": SCHEMAS[kind], **how}]}
    paths = {"/a/{p}" if where == "path" else "/a": {"post": operation | {"responses": {"200": {"description": ""}}}}}
    return {"openapi": "3.0.3", "info": {"title": "", "version": ""}, "paths": paths}


def ours(contract, where, text):
    target = {"path": f"/a/{text}", "query": f"/a?{text}"}.get(where, "/a")
    headers = {
        "header": {"p": text},
        "cookie": {"Cookie": text},
        "body": {"Content-Type": "application/x-www-form-urlencoded"},
    }
    return judge(
        contract, f"POST {target}", headers=headers.get(where), body=text.encode() if where == "body" else None
    ).passed


def theirs(peer, where, text):
    request = MockRequest(
        "http://localhost", "post", f"/a/{text}" if where == "path" else "/a",
        args=MultiDict(parse_qsl(text) if where == "query" else []),
        headers={"p": text} if where == "header" else {}, cookies=dict(parse_qsl(text)) if where == "cookie" else {},
        data=text.encode() if where == "body" else None, content_type="application/x-www-form-urlencoded",
    )  # fmt: skip
    return not peer.unmarshal_request(request).errors


@pytest.mark.parametrize(("where", "style", "explode", "kind"), STYLES)
def test_both_read_a_style_as_the_specification_says(write, where, style, explode, kind):
    described = description(where, style, explode, kind)
    contract, peer = load_contract(write(json.dumps(described))), openapi_core.OpenAPI.from_dict(described)
    peer_was_wrong = []

    @given(VALUES[kind])
    def compare(value):
        text = written(style, explode, value)
        assert ours(contract, where, text) == fits(value), text
        if theirs(peer, where, text) != fits(value):
            peer_was_wrong.append(text)

    compare()
    assert bool(peer_was_wrong) == bool(why_openapi_core_differs(style, explode, kind)), peer_was_wrong[:5]
