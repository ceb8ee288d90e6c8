import json
from urllib.parse import parse_qsl

import openapi_core
import pytest
import yaml
from aiohttp import web
from openapi_core.testing import MockRequest, MockResponse
from werkzeug.datastructures import MultiDict

from monitor.formats import load_contract
from monitor.model.diagnostics import ContractError
from tests.support.transcript import judge

API = """
openapi: 3.0.3
info: {title: pets, version: "1"}
servers: [{url: "http://pets.example/v1"}]
paths:
  /pets:
    get:
      parameters:
        - {name: limit, in: query, required: true, schema: {type: integer, maximum: 100}}
        - {name: ids, in: query, explode: false, schema: {type: array, items: {type: integer}}}
        - {name: tag, in: query, schema: {type: array, items: {type: string, enum: [a, b]}}}
        - {name: sizes, in: query, style: pipeDelimited, explode: false, schema: {type: array, items: {type: integer}}}
        - {name: X-Fast, in: header, schema: {type: boolean}}
      responses:
        "200":
          description: ok
          headers: {X-Total: {required: true, schema: {type: integer}}}
    post:
      operationId: addPet
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/Pet"}}
          application/merge-patch+json: {schema: {$ref: "#/components/schemas/Pet"}}
          application/x-www-form-urlencoded:
            schema: {type: object, required: [age], properties: {age: {type: integer}}}
      responses:
        "201": {description: ok, content: {application/json: {schema: {$ref: "#/components/schemas/Pet"}}}}
        4XX: {description: refused}
  /pets/{id}:
    get:
      parameters: [{name: id, in: path, required: true, schema: {type: integer}}]
      responses: {default: {description: anything}}
components:
  schemas:
    Pet:
      type: object
      required: [id, name, secret]
      additionalProperties: false
      properties:
        id: {type: integer, readOnly: true}
        name: {type: string, minLength: 1}
        secret: {type: string, writeOnly: true}
        note: {type: string, nullable: true}
        weight: {type: number, minimum: 0, exclusiveMinimum: true}
        born: {type: string, format: date}
        parent: {$ref: "#/components/schemas/Pet"}
"""
SENT, STORED = {"name": "Rex", "secret": "s"}, {"id": 1, "name": "Rex"}
FORM, PATCH = ({"Content-Type": f"application/{name}"} for name in ("x-www-form-urlencoded", "merge-patch+json"))
LIST = {"status": 200, "reply_headers": {"X-Total": "3"}}
ADD = {"body": SENT, "status": 201, "reply": STORED}
# The call, its exchange, and who is blamed for which pointer.
CASES = [
    ("GET /v1/pets?limit=5&ids=1,2&tag=a&tag=b&sizes=1|2", LIST | {"headers": {"X-Fast": "true"}}, None),
    ("GET /v1/pets", LIST, ("client", "/limit")),
    ("GET /v1/pets?limit=101", LIST, ("client", "/limit")),
    ("GET /v1/pets?limit=five", LIST, ("client", "/limit")),
    ("GET /v1/pets?limit=5&ids=1,x", LIST, ("client", "/ids/1")),
    ("GET /v1/pets?limit=5&tag=a&tag=c", LIST, ("client", "/tag/1")),
    ("GET /v1/pets?limit=5&sizes=1|x", LIST, ("client", "/sizes/1")),
    ("GET /v1/pets?limit=5", LIST | {"headers": {"X-Fast": "soon"}}, ("client", "/X-Fast")),
    ("GET /v1/pets?limit=5", {"status": 200}, ("provider", "/X-Total")),
    ("GET /v1/pets?limit=5", LIST | {"reply_headers": {"X-Total": "many"}}, ("provider", "/X-Total")),
    ("GET /v1/pets/7", {"status": 418}, None),
    ("GET /v1/pets/seven", {"status": 404}, ("client", "/id")),
    ("POST /v1/pets", ADD, None),
    ("POST /v1/pets", ADD | {"status": 409}, None),
    ("POST /v1/pets", ADD | {"body": SENT | {"note": None, "weight": 0.5, "born": "2020-02-29"}}, None),
    ("POST /v1/pets", ADD | {"body": None}, ("client", "")),
    ("POST /v1/pets", ADD | {"body": b"{"}, ("client", "")),
    ("POST /v1/pets", ADD | {"body": {"name": "Rex"}}, ("client", "/secret")),
    ("POST /v1/pets", ADD | {"body": SENT | {"id": 1}}, ("client", "/id")),
    ("POST /v1/pets", ADD | {"body": SENT | {"name": None}}, ("client", "/name")),
    ("POST /v1/pets", ADD | {"body": SENT | {"weight": 0}}, ("client", "/weight")),
    ("POST /v1/pets", ADD | {"body": SENT | {"born": "2021-02-29"}}, ("client", "/born")),
    ("POST /v1/pets", ADD | {"body": SENT | {"a/b": 1}}, ("client", "/a~1b")),
    ("POST /v1/pets", ADD | {"body": SENT | {"parent": SENT | {"name": ""}}}, ("client", "/parent/name")),
    ("POST /v1/pets", ADD | {"headers": PATCH}, None),
    ("POST /v1/pets", ADD | {"headers": PATCH, "body": SENT | {"name": 1}}, ("client", "/name")),
    ("POST /v1/pets", ADD | {"headers": FORM, "body": b"age=3"}, None),
    ("POST /v1/pets", ADD | {"headers": FORM, "body": b"age=old"}, ("client", "/age")),
    ("POST /v1/pets", ADD | {"headers": {"Content-Type": "text/plain"}}, ("client", "/Content-Type")),
    ("POST /v1/pets", ADD | {"reply": {"name": "Rex"}}, ("provider", "/id")),
    ("POST /v1/pets", ADD | {"reply": STORED | {"secret": "s"}}, ("provider", "/secret")),
]


def blamed(result):
    return [(str(violation.blame), violation.context["pointer"]) for violation in result.report.violations]


@pytest.mark.parametrize(("line", "exchange", "fault"), CASES)
def test_the_sender_is_blamed_with_a_pointer(load, line, exchange, fault):
    result = judge(load(API), line, **exchange)
    assert blamed(result) == ([fault] if fault else []) and set(result.kinds) <= {"schema"}
    assert fault or result.passed


@pytest.fixture(scope="module")
def peer():
    return openapi_core.OpenAPI.from_dict(
        yaml.safe_load(API), openapi_core.Config(extra_media_type_deserializers={PATCH["Content-Type"]: json.loads})
    )


@pytest.mark.parametrize(("line", "exchange", "fault"), CASES)
def test_openapi_core_agrees(peer, line, exchange, fault):
    def raw(body):
        return body if isinstance(body, bytes | None) else json.dumps(body).encode()

    method, (path, _, query) = line.split()[0], line.split()[1].partition("?")
    headers = exchange.get("headers", {})
    request = MockRequest(
        "http://pets.example", method.lower(), path, args=MultiDict(parse_qsl(query)), headers=headers,
        data=raw(exchange.get("body")), content_type=headers.get("Content-Type", "application/json"),
    )  # fmt: skip
    reply = MockResponse(raw(exchange.get("reply")), exchange["status"], exchange.get("reply_headers"))
    errors = {
        "client": peer.unmarshal_request(request).errors,
        "provider": peer.unmarshal_response(request, reply).errors,
    }
    assert [party for party, found in errors.items() if found] == ([fault[0]] if fault else [])


def test_swagger_has_its_own_spellings(load):
    contract = load("""
        swagger: "2.0"
        basePath: /api
        paths:
          /pets:
            post:
              parameters:
                - {name: ids, in: query, type: array, collectionFormat: pipes, items: {type: integer}}
                - {name: pet, in: body, schema: {properties: {name: {type: string, x-nullable: true}}}}
              responses: {200: {description: ok, schema: {type: array}}}
    """)
    assert judge(contract, "POST /api/pets?ids=1|2", body={"name": None}, reply=[]).passed
    assert blamed(judge(contract, "POST /api/pets?ids=1,2", body={}, reply=[])) == [("client", "/ids/0")]
    assert blamed(judge(contract, "POST /api/pets", body={"name": 1}, reply=[])) == [("client", "/name")]
    assert blamed(judge(contract, "POST /api/pets", body={}, reply={})) == [("provider", "")]


def with_schema(schema):
    body = {"content": {"application/json": {"schema": schema}}}
    return json.dumps({"openapi": "3.1.0", "paths": {"/a": {"put": {"requestBody": body}}}})


def test_references_lead_through_other_files_and_back(load, write):
    write("Node: {type: object, properties: {next: {$ref: 'link.json'}}}", "node.yaml")
    write('{"anyOf": [{"type": "null"}, {"$ref": "node.yaml#/Node"}]}', "link.json")
    contract = load(with_schema({"$ref": "node.yaml#/Node", "required": ["next"]}))
    assert judge(contract, "PUT /a", body={"next": {"next": None}}).passed
    assert [judge(contract, "PUT /a", body=body).kinds for body in ({"next": {"next": 1}}, {})] == [["schema"]] * 2


@pytest.mark.parametrize("reference", ["#/nowhere", "absent.yaml#/A", "http://127.0.0.1:9/a.json"])
def test_a_reference_that_leads_nowhere_is_named(load, reference):
    try:
        said = load(with_schema({"$ref": reference})).warnings
    except ContractError as error:
        said = error.diagnostics
    assert any(reference.strip("#").partition("#")[0] in each.message for each in said)


def test_a_contract_adds_its_checks_and_names_operations(load, write):
    write(API, "api.yaml")
    contract = load("""
        openapi: api.yaml
        operations: {request: addPet, requirement: R1, ensures: response.body.name == request.body.name}
    """)
    result = judge(contract, "POST /v1/pets", **ADD | {"reply": {"name": "Max"}})
    assert result.kinds == ["postcondition", "schema"]


def test_x_contract_carries_clauses_and_machines(load):
    api = yaml.safe_load(API)
    api["paths"]["/pets"]["post"]["x-contract"] = {"requires": 'request.body.name != "Max"'}
    api["x-contract"] = {
        "resources": {"pet": "/pets/{id}"},
        "machines": {"pet": {"states": {"kept": "exists(pet)"}, "transitions": [
            {"trigger": "addPet", "to": "kept", "bind": {"id": "response.body.id"}}
        ]}},
    }  # fmt: skip
    contract = load(json.dumps(api))
    assert judge(contract, "POST /v1/pets", after={"/v1/pets/1": {}}, **ADD).passed
    assert judge(contract, "POST /v1/pets", **ADD).kinds == ["postcondition"]
    assert "precondition" in judge(contract, "POST /v1/pets", **ADD | {"body": SENT | {"name": "Max"}}).kinds


def test_the_encoding_makes_no_difference(write):
    contract = load_contract(write(API.replace("\n", "\r\n").encode("utf-16")))
    assert blamed(judge(contract, "GET /v1/pets", **LIST)) == [("client", "/limit")]


async def test_it_runs_alone_and_counts_what_is_undocumented(monitor, serve):
    async def service(request):
        return web.json_response({"name": "Rex"}, status=201)

    running = await monitor(API, await serve(service), "--mode", "block")
    refusal = await running.call("POST /v1/pets", {"name": "Rex"})
    assert (refusal.status, refusal.json["pointer"]) == (400, "/secret")
    assert [(await running.call(line, SENT)).status for line in ("POST /v1/pets", "POST /v1/cats")] == [201, 201]
    assert [(v["blame"], v["pointer"]) for v in await running.violations()] == [
        ("client", "/secret"),
        ("provider", "/id"),
    ]
    assert await running.metric("contract_requests_total", operation="unmatched") == 1


def test_a_forms_encoding_and_an_allowed_empty_value(load):
    form = {
        "schema": {"properties": {"ids": {"type": "array", "items": {"type": "integer"}}}},
        "encoding": {"ids": {"explode": False}},
    }
    body = {"content": {FORM["Content-Type"]: form}}
    contract = load(json.dumps({"openapi": "3.0.0", "paths": {"/a": {"put": {"requestBody": body}}}}))
    assert [judge(contract, "PUT /a", body=sent, headers=FORM).passed for sent in (b"ids=1,2", b"ids=1,x")] == [
        True,
        False,
    ]
    flag = {"name": "e", "in": "query", "type": "boolean", "allowEmptyValue": True}
    contract = load(json.dumps({"swagger": "2.0", "paths": {"/a": {"get": {"parameters": [flag]}}}}))
    assert [judge(contract, f"GET /a?e={value}").passed for value in ("", "x")] == [True, False]
