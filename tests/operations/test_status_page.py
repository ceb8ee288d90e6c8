import asyncio
import base64
import json
import subprocess

import pytest
from playwright.async_api import async_playwright, expect

from monitor.engine.experience.missing_fields import CALLS_BEFORE_REPORT
from tests.support import HOTEL, ROOT
from tests.support.programs import need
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


async def test_no_two_labels_of_a_drawing_overlap_and_a_dead_monitor_shows(monitor, hotel, page):
    running = await monitor(ROOT / "tests/engine/student.yaml", hotel)
    await page.goto(running.admin)
    await expect(page.locator("svg .edge")).to_have_count(11)
    boxes = await page.locator("svg text").evaluate_all("all => all.map(text => text.getBoundingClientRect().toJSON())")
    apart = (a["right"] <= b["left"] or b["right"] <= a["left"] or a["bottom"] <= b["top"] or b["bottom"] <= a["top"] for i, a in enumerate(boxes) for b in boxes[:i])  # fmt: skip
    assert all(apart)
    await page.route("**/status.json", lambda route: route.abort())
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
