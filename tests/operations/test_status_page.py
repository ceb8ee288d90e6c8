import asyncio
import base64
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from aiohttp import web
from playwright.async_api import async_playwright, expect

from monitor.demo.guests import send_guest
from monitor.engine.experience.missing_fields import CALLS_BEFORE_REPORT
from tests.learning.running import learning
from tests.support import HOTEL, ROOT
from tests.support.programs import free_port, need, redis_server
from tests.support.raw import reply

MARKUP = '<img src=x onerror="window.hacked=1">'
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


async def status_of(running, **options):
    await running.settled()
    async with running.http.get(f"{running.admin}/status.json", **options) as answer:
        return await answer.json() if answer.status == 200 else answer.status


async def lose_a_payment(running, hotel):
    hotel.faults.add("lose_payment")
    await running.call("POST /bookings", {"guest": MARKUP})
    await running.call("PUT /bookings/1/payment", {"amount": 120, "note": MARKUP}, "guest")
    await running.settled()


@pytest.fixture
async def page(exits):
    program = need("chromium", "chromium")
    playwright = await exits.enter_async_context(async_playwright())
    browser = await exits.enter_async_context(await playwright.chromium.launch(executable_path=program, args=QUIET))
    page, problems = await browser.new_page(), []
    page.on("pageerror", lambda error: problems.append(error))
    page.on(
        "request", lambda request: request.url.startswith(("http://127.0.0.1", "data:")) or problems.append(request)
    )
    yield page
    assert not problems


async def test_the_page_leads_from_a_requirement_to_the_evidence(monitor, hotel, page):
    running = await monitor(HOTEL.read_text().replace("A guest pays the full price, once.", json.dumps(MARKUP)), hotel)
    await page.goto(running.admin)
    await expect(page.locator("#none")).to_be_visible()
    await lose_a_payment(running, hotel)
    await running.call("DELETE /bookings/1")
    await expect(page.locator("details")).to_have_count(2)  # without a reload

    await page.get_by_role("button", name="1.1", exact=True).click()
    await page.locator("details summary").click()
    evidence = page.locator("details[open]")
    for text in ("payment.amount == request.body.amount", "GET /bookings/1/payment", "Probes after it", "curl", MARKUP):
        await expect(evidence).to_contain_text(text)
    await expect(page.locator("svg .edge.broken")).to_contain_text("1 provider")
    await expect(page.locator("svg .state")).to_have_count(6)
    assert "requirement=1.1" in page.url and await page.evaluate("window.hacked ?? document.images.length") == 0

    backgrounds = set()
    await page.set_viewport_size({"width": 360, "height": 700})
    for scheme in ("light", "dark"):
        await page.emulate_media(color_scheme=scheme)
        backgrounds.add(await page.evaluate("getComputedStyle(document.body).backgroundColor"))
        assert await page.evaluate("document.documentElement.scrollWidth") <= 360
    assert len(backgrounds) == 2
    assert await page.locator(".drawing").evaluate("drawing => drawing.scrollWidth <= drawing.clientWidth")


async def test_a_race_is_drawn_on_a_time_line(monitor, hotel, page):
    running = await monitor(HOTEL, hotel)
    await running.call("POST /bookings", {"guest": "Mary"})
    await running.settled()
    hotel.faults.add("payment_race")
    await asyncio.gather(*(running.call("PUT /bookings/1/payment", {"amount": 120}, "guest") for _ in range(2)))
    await page.goto(running.admin)
    await page.locator("details summary").get_by_text("provider: race").click()
    calls = page.locator(".timeline li")
    await expect(calls).to_contain_text(["1. PUT /bookings/1/payment → 200", "2. PUT /bookings/1/payment → 200"])
    first, second = [await bar.bounding_box() for bar in await page.locator(".bar > span").all()]
    assert first["x"] <= second["x"] < first["x"] + first["width"]


async def test_a_field_that_traffic_never_has_is_shown(monitor, hotel, page):
    contract = "operations: {request: POST /bookings, ensures: response.body.prize == request.body.price}"
    running = await monitor(contract, hotel)
    for _ in range(CALLS_BEFORE_REPORT):
        await running.call("POST /bookings", {"guest": "Mary"})
    await page.goto(running.admin)
    await expect(page.get_by_role("row", name="response.body.prize")).to_contain_text("nearest: price")


LAMPS = """
    name: lamps
    requirements: {A: A lamp can be switched on., B: A lamp shows its state.}
    resources: {lamp: "/lamps/{id}"}
    operations:
      - {name: switch_on, request: "POST /lamps/{id}/on", ensures: lamp.lit, latency: 50s, requirement: [A, B]}
      - {name: give, request: "PUT /lamps/{id}", ensures: "lamp.owner == request.body.owner and lamp.lit == old(lamp.lit)", requirement: B}
    probes: {timeout: 60s}
"""


@pytest.fixture
async def lamps(serve):
    """It loses the last digit of an owner, and switches nothing on."""
    lamp = {"lit": False, "owner": 1}

    async def handle(request):
        if request.method == "PUT":
            lamp["owner"] = (await request.json())["owner"] - 1
        return web.json_response(
            lamp if request.method == "GET" else {"done": True},
            status=403 if "locked" in request.path and request.method == "GET" else 200,
        )

    return await serve(handle)


async def fits_a_phone_in_both_schemes(page):
    await page.set_viewport_size({"width": 360, "height": 700})
    for scheme in "light", "dark":
        await page.emulate_media(color_scheme=scheme)
        assert await page.evaluate("document.documentElement.scrollWidth") <= 360
        assert await page.evaluate(LEAST_CONTRAST) >= 4.5, scheme


LEAST_CONTRAST = """() => {
  const channels = (colour) => colour.match(/[\\d.]+/g).map(Number);
  const linear = (value) => (value <= 10 ? value / 255 / 12.92 : ((value / 255 + 0.055) / 1.055) ** 2.4);
  const light = (colour) => [0.2126, 0.7152, 0.0722].reduce((total, weight, index) => total + weight * linear(channels(colour)[index]), 0.05);
  const behind = (node) => (channels(getComputedStyle(node).backgroundColor)[3] === 0 ? behind(node.parentElement) : getComputedStyle(node).backgroundColor);
  const texts = [...document.querySelectorAll("body *:not(svg *)")].filter((node) => [...node.childNodes].some((child) => child.data?.trim()));
  const ratios = texts.map((node) => light(getComputedStyle(node).color) / light(behind(node)));
  return Math.min(...ratios.map((ratio) => Math.max(ratio, 1 / ratio)));
}"""


@pytest.mark.parametrize(
    ("line", "is_down", "said"),
    [
        ("POST /lamps/1/on", True, ["the service cannot be reached", "12 unanswered"]),
        ("POST /lamps/locked/on", False, ["probes are failing", "lamp answered 403", "set probes.headers"]),
        ("POST /api/lamps/1/on", False, ["matches nothing", "POST /api/lamps/{id}/on", "12 unmatched"]),
    ],
)
async def test_a_banner_says_that_the_monitor_is_not_working(monitor, lamps, page, line, is_down, said):
    with socket.socket() as held:  # bound, and not listening
        held.bind(("127.0.0.1", 0))
        running = await monitor(LAMPS, f"http://127.0.0.1:{held.getsockname()[1]}" if is_down else lamps)
        await page.goto(running.admin)
        await expect(page.locator("#none")).to_be_visible()
        await expect(page.get_by_role("alert")).to_be_empty()
        for _ in range(12):
            await running.call(line)
    await expect(page.get_by_role("alert")).to_contain_text(said[0])
    for text in said:
        await expect(page.locator("body")).to_contain_text(text)
    await fits_a_phone_in_both_schemes(page)


async def test_a_banner_says_that_the_store_is_down(monitor, lamps, page, tmp_path):
    with redis_server(port := free_port(), tmp_path):
        running = await monitor(LAMPS, lamps, "--store", f"redis://127.0.0.1:{port}")
    await running.call("POST /lamps/1/on")
    await page.goto(running.admin)
    await expect(page.get_by_role("alert")).to_contain_text("The store is down", timeout=30_000)
    await fits_a_phone_in_both_schemes(page)


async def test_repeats_are_grouped_and_the_focus_outlasts_a_refresh(monitor, lamps, page):
    running = await monitor(LAMPS, lamps)
    await running.call("POST /lamps/1/on")
    await page.goto(running.admin)
    await expect(page.locator("#totals")).to_contain_text("0%promises kept1provider violations")
    requirement = page.get_by_role("button", name="B", exact=True)
    await requirement.focus()
    await page.keyboard.press("Enter")
    await running.call("POST /lamps/2/on")
    await expect(page.locator("details")).to_contain_text(["\u00d7 2"])
    await expect(requirement).to_be_focused()
    await expect(page.locator(".requirements tbody tr").first).to_contain_text("last seen")

    await page.locator("summary").press("Enter")
    await page.get_by_role("button", name="id=1").press("Enter")
    await running.call("POST /lamps/3/on")
    await expect(page.locator("details[open] summary")).to_contain_text("\u00d7 3")
    await expect(page.locator("details[open] summary")).to_contain_text("POST /lamps/1/on")
    await expect(page.get_by_role("button", name="id=1")).to_be_focused()


async def test_the_evidence_marks_what_changed_and_keeps_every_digit(monitor, lamps, page):
    running = await monitor(LAMPS, lamps)
    await running.call("PUT /lamps/1", {"owner": 1234567890123456790})
    (line,) = await running.violations()
    await page.goto(f"{running.admin}/#{line['id']}")
    evidence = page.locator("details[open]")
    await expect(evidence.locator("td mark")).to_have_text(["1", "1234567890123456789"])
    for text in "request.body.owner1234567890123456790", '200 {"done": true}', "id=1", "sends a real PUT":
        await expect(evidence).to_contain_text(text)
    await fits_a_phone_in_both_schemes(page)


async def test_among_2000_operations_the_broken_one_comes_first_and_any_can_be_found(monitor, lamps, page):
    operations = [
        {"name": f"op{n}", "request": f"POST /things{n}", "ensures": "response.body.lit"} for n in range(2000)
    ]
    running = await monitor(json.dumps({"operations": operations}), lamps)
    await running.call("POST /things1500")
    await page.goto(running.admin)
    rows = page.locator(".requirements tbody tr")
    await expect(rows.first).to_contain_text("op1500")
    await expect(rows.first).to_be_in_viewport()
    await expect(rows).to_have_count(25)
    await page.keyboard.type("/op1999")
    await expect(rows).to_contain_text(["op1999"])
    await expect(page.locator("#none")).to_be_visible()


async def test_the_runbooks_steps_work_on_the_demo(page, exits):
    trial = (ROOT / "docs/runbook.md").read_text().partition("## Trying it")[2]
    commands = re.search(r"```sh\n(.*?)```", trial, re.DOTALL)[1].splitlines()
    ports = {"8000": free_port(), "8080": free_port(), "9464": free_port()}
    script = re.sub(r"\b(8000|8080|9464)\b", lambda match: str(ports[match[0]]), "\n".join(commands))
    script = script.replace("contracts/", f"{ROOT}/contracts/") + "\necho ready; read done; kill $(jobs -p); wait"
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    directory = exits.enter_context(tempfile.TemporaryDirectory())
    shell = await asyncio.create_subprocess_exec(
        "bash", "-c", script, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, cwd=directory
    )
    exits.push_async_callback(shell.communicate, b"\n")
    await shell.stdout.readuntil(b"ready\n")

    await page.goto(f"http://127.0.0.1:{ports['9464']}/?requirement=1.1")
    await page.locator("details summary").click()
    await expect(page.locator("details[open]")).to_contain_text("id=1")
    listing = re.search(r"```sh\n *(grep.*?)\n *```", (ROOT / "docs/runbook.md").read_text(), re.DOTALL)[1]
    assert subprocess.check_output(listing, shell=True, cwd=directory, text=True) == '{"id": "1"}\n'


async def test_no_two_labels_of_a_drawing_overlap_and_a_dead_monitor_shows(monitor, hotel, page):
    running = await monitor(ROOT / "tests/engine/student.yaml", hotel)
    await page.goto(running.admin)
    await expect(page.locator("svg .edge")).to_have_count(11)
    boxes = await page.locator(".drawing text").evaluate_all(
        "all => all.map(text => text.getBoundingClientRect().toJSON())"
    )
    apart = (a["right"] <= b["left"] or b["right"] <= a["left"] or a["bottom"] <= b["top"] or b["bottom"] <= a["top"] for i, a in enumerate(boxes) for b in boxes[:i])  # fmt: skip
    assert all(apart)
    await page.route("**/status.json*", lambda route: route.abort())
    await expect(page.get_by_role("alert")).to_contain_text("does not answer")


async def test_the_json_has_counts_edges_and_evidence(monitor, hotel):
    running = await monitor(HOTEL, hotel)
    await lose_a_payment(running, hotel)
    status = await status_of(running)
    (contract,), (violation,) = status["contracts"], status["violations"]
    assert contract["requirements"][0].items() >= {"id": "1.1", "provider": 1, "client": 0}.items()
    assert [(t["name"], t["fired"], t["provider"]) for t in contract["machines"][0]["transitions"][:2]] == [
        ("book", 1, 0),
        ("pay", 0, 1),
    ]
    assert violation["id"] == (await running.violations())[0]["id"]
    assert (violation["before"][0]["body"]["price"], violation["after"][3]["status"]) == (120, 404)


async def test_the_curl_command_repeats_the_call_with_secrets_masked_and_text_as_text(monitor, raw_service, tmp_path):
    service = await raw_service(probe_script=reply(200, body=b'{"stored": "secret-1", "api_key": "secret-2"}'))
    running = await monitor('{resources: {r: /r}, operations: {request: "PUT /x/{id}", ensures: r.ok}}', service)
    body = {"password": "secret-1", "note": "it's $(touch oops) `touch oops`\n", "amount": 0.1}
    await running.call(
        "PUT /x/a'b?q=$HOME&token=secret-3",
        body,
        headers={"Authorization": "Bearer secret-4", "X-Odd": "'; touch oops; '"},
    )
    status = await status_of(running)
    assert "secret-" not in json.dumps(status)
    await asyncio.to_thread(
        subprocess.run, status["violations"][0]["curl"], shell=True, cwd=tmp_path, check=True, capture_output=True
    )
    first, repeat = service.requests
    assert repeat.target == first.target.replace(b"secret-3", b"***") and repeat.get(b"x-odd") == first.get(b"x-odd")
    assert json.loads(repeat.body) == body | {"password": "***"} and not (tmp_path / "oops").exists()


async def test_a_flood_of_one_violation_does_not_push_out_another(monitor, hotel):
    running = await monitor(HOTEL, hotel)
    await lose_a_payment(running, hotel)
    for _ in range(60):
        await running.call("DELETE /bookings/1")
    assert [each["kind"] for each in (await status_of(running))["violations"]] == ["precondition"] * 20 + [
        "postcondition"
    ]


async def test_a_token_guards_the_page_but_not_metrics_or_health(monitor, hotel, http):
    running = await monitor(HOTEL, hotel, "--admin-token", "sesame")
    assert [
        await status_of(running, headers={"Authorization": value}) for value in ("", "Bearer sesam", "Basic !")
    ] == [401] * 3
    assert [(await http.get(running.admin + path)).status for path in ("/", "/metrics", "/readyz")] == [401, 200, 200]
    for value in ("Bearer sesame", "Basic " + base64.b64encode(b"anyone:sesame").decode()):
        assert (await status_of(running, headers={"Authorization": value}))["ready"]


async def test_the_page_is_read_only_and_not_for_other_sites(monitor, hotel, http):
    running = await monitor(HOTEL, hotel)
    assert (await http.post(f"{running.admin}/status.json")).status == 405
    assert await status_of(running, headers={"Host": "rebound.example"}) == 403


async def test_while_it_learns_the_page_shows_what_has_been_found(http, hotel, page, tmp_path):
    async with learning(http, hotel.url, tmp_path / "learned.yaml") as running:
        await page.goto(running.admin)
        await expect(page.get_by_text("Waiting for traffic.")).to_be_visible()
        for number in range(25):
            await send_guest(http, running.url, number)
            if number in (4, 24):
                await running.caught_up()
        await expect(page.get_by_role("img", name="States of booking")).to_contain_text("confirmed", timeout=30_000)
        await expect(page.get_by_text("/bookings/{booking_id}/payment", exact=True)).to_be_visible()
        await expect(page.locator("#recent")).to_be_hidden()
        await expect(page.locator("#search")).to_be_hidden()
        await expect(page.locator("#alarms")).to_be_empty()
