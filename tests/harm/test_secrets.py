"""What a violation shows on the status page, in the admin API and in the log."""

import asyncio
import json
from dataclasses import dataclass

import pytest
from playwright.async_api import async_playwright, expect

from tests.support.programs import need
from tests.support.raw import reply, request

SECRET = "s3cr3t-Value"
HEADERS = ["Ocp-Apim-Subscription-Key", "X-Functions-Key", "X-Amzn-Oidc-Data"]
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@dataclass
class Shown:
    """One violation, as each outlet has it."""

    running: object
    service: object
    logged: dict
    status: dict
    everything: str

    @property
    def curl(self):
        return self.status["curl"]

    @property
    def probed(self):
        return self.status["after"][0]["body"]


@pytest.fixture
def violate(monitor, raw_service, connect):
    """Send one PUT whose `ensures` fails. Probes of the resource get `probed`."""

    async def send(*headers, target="/orders/1", body=None, probed=None, ensures="order.ok", flags=(), resource=None):
        name, path = resource or ("order", "/orders/{id}")
        contract = {"resources": {name: path}, "operations": {"request": f"PUT {path}", "ensures": ensures}}
        service = await raw_service(probe_script=reply(200, body=json.dumps({"ok": False, **(probed or {})}).encode()))
        running = await monitor(json.dumps(contract), service, *flags)
        lines = [header if isinstance(header, bytes) else header.encode() for header in headers]
        content = json.dumps(body, ensure_ascii=False).encode() if body else None
        sent = request(f"PUT {target}".encode(), *lines, body=content)
        await (await connect(running)).ask(sent.replace(b"shop.test", b"127.0.0.1:%d" % service.port))
        (logged,) = await running.violations()
        status, metrics = [
            await (await running.http.get(running.admin + path)).text() for path in ("/status.json", "/metrics")
        ]
        everything = "".join([status, metrics, *running.log.text])
        return Shown(running, service, logged, json.loads(status)["violations"][0], everything)

    return send


@pytest.mark.parametrize("name", HEADERS)
async def test_a_gateways_key_in_a_header_is_masked(violate, name):
    ensures = f'request.headers["{name}"] == order.note'
    shown = await violate(f"{name}: {SECRET}", probed={"note": f"sent with {SECRET}"}, ensures=ensures)
    assert SECRET not in shown.everything
    assert f"{name}: ***" in shown.curl and shown.probed["note"] == "sent with ***"
    assert set(shown.logged["values"].values()) == {"***"}
    assert shown.service.requests[0].get(name.lower().encode()) == SECRET.encode()


@pytest.mark.parametrize("name", ["key", "subscription-key", "%6Bey"])
@pytest.mark.parametrize("value", [SECRET, "q!z"])
async def test_a_key_in_the_query_is_masked(violate, name, value):
    shown = await violate(f"Referer: https://shop.test/?{name}={value}", target=f"/orders/1?{name}={value}&page=2")
    assert value not in shown.everything
    assert shown.logged["path"] == f"/orders/1?{name}=***&page=2" and shown.logged["path"] in shown.curl


BODIES = {
    "URL": ({"db": f"postgres://u:{SECRET}@h/shop"}, "postgres://u:***@h/shop"),
    "URL without a user": ({"cache": f"redis://:{SECRET}@h"}, "redis://:***@h"),
    "URL with an @ in its password": ({"db": f"postgres://u:a@{SECRET}@h"}, "postgres://u:***@h"),
    "connection string": ({"db": f"Server=h;Password={SECRET};Port=1"}, "Server=h;Password=***;Port=1"),
    "pass": ({"pass": SECRET}, "***"),
    "dbPass": ({"dbPass": SECRET}, "***"),
    "admin_tokens": ({"admin_tokens": [SECRET]}, "***"),
    "JSON in a string": ({"config": f'{{"user": "u", "password": "{SECRET}"}}'}, '{"user": "u", "password": "***"}'),
    "JSON with a quote in its password": ({"config": json.dumps({"password": f'a"{SECRET}'})}, '{"password": "***"}'),
    "JSON in JSON in a string": (
        {"event": json.dumps({"body": json.dumps({"password": SECRET, "user": "u"})})},
        json.dumps({"body": json.dumps({"password": "***", "user": "u"})}),
    ),
    "JSON with a long key": ({"config": json.dumps({"private_key": SECRET * 250})}, '{"private_key": "***"}'),
    "JSON that is too long to search": (
        {"config": json.dumps({"private_key": SECRET * 2000})},
        '{"private_key": "***"... (24019 characters)',
    ),
    "JSON with a backslash at its password's end": (
        {"config": json.dumps({"password": f"{SECRET}\\", "pin": 1234, "user": "u"})},
        '{"password": "***", "pin": "***", "user": "u"}',
    ),
    "JSON that was cut short": ({"config": f'{{"password": "{SECRET}'}, '{"password": "***"'),
    "JSON with a list of secrets": (
        {"config": json.dumps({"passwords": ["a]", SECRET], "user": "u"})},
        '{"passwords": "***", "user": "u"}',
    ),
    "JSON with a map of secrets": (
        {"config": json.dumps({"credentials": {"old": {}, "new": SECRET}, "user": "u"})},
        '{"credentials": "***", "user": "u"}',
    ),
}


@pytest.mark.parametrize("case", BODIES)
async def test_a_secret_in_a_probed_body_is_masked(violate, case):
    fields, masked = BODIES[case]
    (name,) = fields
    shown = await violate(probed=fields, ensures=f"order.{name} == null")
    assert SECRET not in shown.everything
    assert shown.probed[name] == shown.logged["values"][f"order.{name}"] == masked


@pytest.mark.parametrize("case", BODIES)
async def test_a_secret_in_the_requests_body_is_masked(violate, case):
    shown = await violate("Content-Type: application/json", body=BODIES[case][0], ensures="request.body == null")
    assert SECRET not in shown.everything


async def test_the_status_page_shows_none_of_them(violate, exits):
    program = need("chromium", "chromium")
    probed = {name: BODIES[name][0] for name in ("URL", "pass", "JSON in a string")}
    # Each has a value of its own, or one that is found would mask the others.
    headers = [f"{name}: {SECRET}-{name}" for name in HEADERS]
    shown = await violate(*headers, target=f"/orders/1?key={SECRET}-query", probed=probed)
    playwright = await exits.enter_async_context(async_playwright())
    browser = await exits.enter_async_context(await playwright.chromium.launch(executable_path=program, args=QUIET))
    page = await browser.new_page()
    await page.goto(shown.running.admin)
    await page.locator("details summary").click()
    for text in *(f"{name}: ***" for name in HEADERS), "?key=***", "postgres://u:***@h", '"pass": "***"':
        await expect(page.locator("details[open]")).to_contain_text(text)
    assert SECRET not in await page.content()


async def test_what_only_looks_secret_is_shown(violate):
    fields = {"max_tokens": 4096, "maxOutputTokens": 7, "token_type": "Bearer", "passed": True, "key": "SHOP-1234"}
    headers = "Content-Type: application/json", "Idempotency-Key: attempt-17"
    shown = await violate(*headers, body={"max_tokens": 100}, probed=fields, ensures="order.max_tokens <= 100")
    assert shown.logged["values"] == {"order.max_tokens": 4096}
    assert fields.items() <= shown.probed.items() and "***" not in shown.everything


@pytest.mark.parametrize("variable", ["id", "session", "session_id"])
async def test_the_id_of_a_session_in_a_path_is_shown(violate, variable):
    resource = "talk" if variable == "session" else "session", f"/sessions/{{{variable}}}"
    shown = await violate(target="/sessions/keynote-2", resource=resource, ensures=f"{resource[0]}.ok")
    assert shown.logged["path"] == "/sessions/keynote-2" and shown.logged["instance"] == {variable: "keynote-2"}
    assert shown.probed == {"ok": False} and "***" not in shown.everything


async def test_a_session_in_a_cookie_or_a_body_is_still_masked(violate):
    shown = await violate(f"Cookie: session={SECRET}-1", probed={"session_id": f"{SECRET}-2"})
    assert SECRET not in shown.everything


@pytest.mark.parametrize(
    "flags",
    [
        ("--unmask", "key,page_token,X-Partition-Key"),
        ("--unmask", "KEY", "--unmask", "pageToken", "--unmask", "x-partition-key"),
    ],
)
async def test_unmask_shows_the_names_that_it_is_given_and_no_others(violate, flags):
    call = {
        "target": f"/orders/1?key=colour&api_key={SECRET}-1",
        "probed": {"page_token": "page-two", "next_page_token": f"{SECRET}-2"},
        "ensures": "order.page_token == null",
    }
    masked = await violate("X-Partition-Key: north-east", **call)
    assert [value for value in ("colour", "page-two", "north-east") if value in masked.everything] == []

    shown = await violate("X-Partition-Key: north-east", **call, flags=flags)
    assert shown.logged["path"] == "/orders/1?key=colour&api_key=***"
    assert shown.logged["values"] == {"order.page_token": "page-two"} and shown.probed["page_token"] == "page-two"
    assert "X-Partition-Key: north-east" in shown.curl and SECRET not in shown.everything


async def run_in_shell(command):
    need("curl", "curl")
    process = await asyncio.create_subprocess_exec(
        need("bash", "bash"), "-c", f"{command} --silent --output /dev/null --noproxy '*' --max-time 30"
    )
    assert await process.wait() == 0


@pytest.mark.parametrize(
    "value",
    [*(text.encode() for text in ("é", "à", "Å 日本 🙂", "a\N{NO-BREAK SPACE}b", "it's $x \\")), b"\xe9a", b"a\tb"],
)
async def test_the_curl_command_sends_the_same_bytes_in_a_header(violate, value):
    shown = await violate(b"X-Name: " + value)
    await run_in_shell(shown.curl)
    original, repeated = shown.service.requests
    assert original.get(b"x-name") == repeated.get(b"x-name") == value


async def test_the_curl_command_sends_the_same_target_and_body(violate):
    body = {"name": "é", "note": "it's"}
    shown = await violate("Content-Type: application/json", "X-Name: é", target="/orders/%C3%A9?q=[%C3%A9]", body=body)
    assert "'X-Name: é'" in shown.curl
    await run_in_shell(shown.curl)
    original, repeated = shown.service.requests
    assert repeated.line == original.line and json.loads(repeated.body) == body


async def test_the_items_of_a_masked_list_are_masked_in_a_loop(violate):
    call = {"probed": {"codes": [SECRET]}, "ensures": "order.codes.all(c, c == null)"}
    assert (await violate(**call)).logged["values"] == {"c": SECRET}
    assert SECRET not in (await violate(**call, flags=["--mask", "codes"])).everything
