"""Messages as they are really sent."""

import gzip

import pytest
from backports import zstd

from tests.openapi.conftest import api, case, form, multipart, outcome, taking, typed
from tests.support.transcript import judge

JSON = "application/json"
VERSIONED = {"reply": {"watts": 1}}


@pytest.mark.parametrize(
    ("name", "line", "exchange", "expected"),
    [
        ("nested-keys.yaml", "POST /lamps", form("size[height]=3"), "pass"),
        ("nested-keys.yaml", "POST /lamps", form("size[height]=tall"), "type /size/height"),
        ("nested-keys.yaml", "POST /lamps", form("colour[name]=red"), "additionalProperties /colour"),
        ("nested-keys.yaml", "POST /lamps", form("sockets=[1,2]"), "pass"),
        ("nested-keys.yaml", "POST /lamps", form('sockets=[1,"a"]'), "type /sockets/*"),
        ("nested-keys.yaml", "GET /lamps?least[watts]=3", {}, "pass"),
        ("nested-keys.yaml", "GET /lamps?least[watts]=few", {}, "type /least/watts"),
        ("nested-keys.yaml", "GET /lamps?show[]=maker", {}, "pass"),
        ("nested-keys.yaml", "GET /lamps?show[0]=maker&show[5]=size", {}, "pass"),
        ("nested-keys.yaml", "GET /lamps?where[name]=a&where[size][height]=3", {}, "pass"),
        ("nested-keys.yaml", "GET /lamps?where[name]=a", {}, "required /where/size"),
        ("nested-keys.yaml", "GET /search?colour=red", {}, "pass"),
        ("nested-keys.yaml", "GET /search", {}, "required /terms"),
        ("multipart.yaml", "POST /photos", multipart(('"about"; filename="blob"', b'{"title":"a"}', JSON)), "pass"),
        (
            "multipart.yaml",
            "POST /photos",
            multipart(('"about"; filename="blob"', b"{}", JSON)),
            "required /about/title",
        ),
        (
            "multipart.yaml",
            "POST /photos",
            multipart(('"about"; filename="a.json"', b'{"title":"a"}', "application/octet-stream")),
            "pass",
        ),
        ("multipart.yaml", "POST /photos", multipart(("marks", b'[{"x":1}]', JSON)), "pass"),
        ("multipart.yaml", "POST /photos", multipart(*[("marks", b'{"x":1}', JSON)] * 2), "pass"),
        ("multipart.yaml", "POST /photos", multipart(("marks", b"[1]", JSON)), "type /marks/*"),
        ("multipart.yaml", "POST /photos", multipart(('"photo"; filename="a.png"', b"\xff" * 50)), "pass"),
        (
            "multipart.yaml",
            "POST /photos",
            multipart(('"photo"; filename="a-very-long-name-of-a-file.png"', b"\xff")),
            "minLength /photo",
        ),
        ("multipart-swagger.yaml", "POST /photos", multipart(("width", b"wide")), "required /photo, type /width"),
        ("multipart-swagger.yaml", "POST /photos", multipart(("width", b"5"), ('"photo"; filename="a"', b"a")), "pass"),
        ("media-types.yaml", "GET /lamp", VERSIONED | {"reply_headers": typed(f"{JSON}; version=1")}, "pass"),
        (
            "media-types.yaml",
            "GET /lamp",
            VERSIONED | {"reply_headers": typed(f'{JSON};charset=utf-8;Version="2"')},
            "required /lumens",
        ),
        ("media-types.yaml", "GET /lamp", VERSIONED, "pass"),
        ("media-types.yaml", "GET /download", {"reply": {"any": "file"}}, "pass"),
        ("media-types.yaml", "PUT /lamp", {"body": {}, "headers": typed("application/vnd.lamp+json")}, "pass"),
        ("media-types.yaml", "PUT /lamp", {"body": [], "headers": typed("application/vnd.lamp+json")}, "type "),
        ("media-types.yaml", "PUT /lamp", {"body": {}, "headers": typed("text/plain")}, "contentType /Content-Type"),
    ],
)
def test_a_case(name, line, exchange, expected):
    assert outcome(judge(case(name), line, **exchange)) == expected


def or_empty(schema):
    return {"anyOf": [schema, {"type": "string", "enum": [""]}]}


LINE = {"type": "object", "required": ["price"], "properties": {"price": {"type": "integer"}}}
LIKE_STRIPES = {"type": "object", "additionalProperties": False, "properties": {
    "metadata": or_empty({"type": "object", "additionalProperties": {"type": "string"}}),
    "expand": {"type": "array", "items": {"type": "string"}},
    "limit": or_empty({"type": "integer"}),
    "lines": {"type": "array", "items": LINE},
    "ids[]": {"type": "array", "items": {"type": "integer"}},
}}  # fmt: skip


@pytest.mark.parametrize(
    ("sent", "expected"),
    [
        ("metadata[order]=7&metadata[note]=&expand[]=a&expand[]=b&limit=3", "pass"),
        ("metadata=&limit=&metadata2=", "additionalProperties /metadata2"),
        ("metadata[0]=a", "pass"),
        ("lines[0][price]=1&lines[1][price]=2", "pass"),
        ("lines[][price]=1&lines[][price]=x", "type /lines/*/price"),
        ("ids[]=1&ids[]=2", "pass"),
        ("ids[]=x", "type /ids[]/*"),
        ("limit=many", "enum /limit"),
    ],
)
def test_bracketed_keys(load, sent, expected):
    assert (
        outcome(judge(load(taking(LIKE_STRIPES, form("")["headers"]["Content-Type"])), "PUT /a", **form(sent)))
        == expected
    )


@pytest.mark.parametrize(
    ("encoding", "sent"),
    [({"explode": True}, "price=VALUE"), ({"explode": False}, "line=price,VALUE"), (None, 'line={"price":"VALUE"}')],
)
def test_the_encodings_of_an_object_in_a_form(load, encoding, sent):
    schema = {"properties": {"line": LINE}, "additionalProperties": False, "required": ["line"]}
    contract = load(taking(schema, form("")["headers"]["Content-Type"], encoding and {"line": encoding}))
    texts = sent.replace('"VALUE"', "VALUE").replace("VALUE", "1"), sent.replace("VALUE", "x")
    assert [outcome(judge(contract, "PUT /a", **form(text))) for text in texts] == ["pass", "type /line/price"]


@pytest.mark.parametrize(
    ("exchange", "name"),
    [
        ({"body": b"name=%E9", "headers": typed("application/x-www-form-urlencoded; charset=ISO-8859-1")}, "é"),
        ({"body": b"name=%83A", "headers": typed("application/x-www-form-urlencoded; charset=Shift_JIS")}, "ア"),
        (multipart(("name", b"\xe9", "text/plain; charset=ISO-8859-1")), "é"),
        ({"body": '{"name": "灯"}'.encode("gbk"), "headers": typed(f"{JSON}; charset=GBK")}, "灯"),
    ],
)
def test_an_expression_reads_a_value_in_its_charset(exchange, name):
    results = [
        judge(case("form-values.yaml"), "PUT /lamps/1", after={"/lamps/1": {"name": shown}}, **exchange)
        for shown in (name, "?")
    ]
    assert [each.kinds for each in results] == [[], ["postcondition"]] and results[0].passed


@pytest.mark.parametrize("disposition", ["about", '"about"; filename="blob"'])
def test_an_expression_reads_the_fields_of_a_json_part(load, disposition):
    contract = load('operations: {request: PUT /a, requires: request.body.about.title == "a"}')
    results = [
        judge(contract, "PUT /a", **multipart((disposition, b'{"title":"%b"}' % title, JSON))) for title in (b"a", b"b")
    ]
    assert [each.passed for each in results] == [True, False]


@pytest.mark.parametrize(
    ("coding", "pack"),
    [("zstd", zstd.compress), ("gzip", lambda data: gzip.compress(data[:3]) + gzip.compress(data[3:]))],
)
def test_compressed_bodies_are_read_up_to_the_limit(load, coding, pack):
    contract, headers = load(taking(LINE)), {"Content-Encoding": coding}
    bodies = pack(b'{"price": 1}'), pack(b'{"price": "a"}'), pack(b" " * 50_000_000), pack(b"{}  ")[:-2]
    results = [judge(contract, "PUT /a", body=body, headers=headers, mode="block") for body in bodies]
    assert list(map(outcome, results)) == ["pass", "type /price", "body_too_large", "body_unreadable"]
    assert [each.rejection is None for each in results] == [True, False, True, False]


@pytest.mark.parametrize(
    ("media_type", "schema", "fits", "does_not"),
    [
        ("application/x-ndjson", LINE, b'{"price": 1}\n{"price": 2}\n', b'{"price": 1}\n{}'),
        ("application/jsonl", {"type": "array", "items": LINE}, b'{"price": 1}', b"{}"),
        ("text/plain", {"type": "string", "maxLength": 3}, b"[1]", b"four"),
        ("text/plain", {"type": "integer"}, b"12", b"twelve"),
        ("image/png", {"type": "string", "format": "binary", "maxLength": 2}, b"\xff\xfe", b"\xff\xfe\xfd"),
    ],
)
def test_other_media_types(load, media_type, schema, fits, does_not):
    results = [
        judge(load(taking(schema, media_type)), "PUT /a", body=body, headers=typed(media_type))
        for body in (fits, does_not)
    ]
    assert results[0].passed and results[1].kinds == ["schema"]


def test_an_xml_body_is_no_pass(load):
    contract = load(taking(LINE, "application/xml"))
    assert outcome(judge(contract, "PUT /a", body=b"<line/>", headers=typed("application/xml"))) == "schema_unusable"


@pytest.mark.parametrize(
    "headers",
    [{}, {"Content-Encoding": "compress"}, typed(f"{JSON}; charset=utf-7")],
    ids=["large", "coding", "charset"],
)
@pytest.mark.parametrize("rule_reads_it", [False, True])
async def test_block_mode_lets_through_what_only_a_schema_cannot_read(monitor, raw_service, headers, rule_reads_it):
    operation = {"requestBody": {"content": {JSON: {"schema": LINE}}}}
    operation |= {"x-contract": {"requires": "request.body.price > 0"}} if rule_reads_it else {}
    running = await monitor(api(operation), await raw_service(), "--mode", "block", "--inspect-limit", "1kB")
    reply = await running.call("PUT /a", {"price": 1, "note": "" if headers else "a" * 2000}, headers=headers)
    assert reply.status in ((400, 413) if rule_reads_it else (200,))


def test_two_cookie_lines_are_one_list(load):
    contract = load(
        api(
            {
                "parameters": [
                    {"name": name, "in": "cookie", "required": True, "schema": {"type": "integer"}} for name in "ab"
                ]
            }
        )
    )
    assert judge(contract, "PUT /a", headers={"Cookie": "a=1", "cookie": "b=2"}).passed
