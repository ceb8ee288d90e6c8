"""`replay` on HAR files, which have no probes."""

import gzip
import json

import pytest

from monitor.engine.evidence.masking import Masker
from monitor.recording.files import TrafficError
from monitor.recording.reading import Traffic
from monitor.replay import summary
from monitor.replay.player import replay
from tests.support import SHARED
from tests.support.programs import cli
from tests.support.tape import Tape, har_entry

ORDERS = """
requirements:
  R1: Only an open order is canceled.
resources:
  order: /orders/{id}
operations:
  - name: cancel
    request: POST /orders/{id}/cancel
    requires: order.status == "open"
    ensures: order.status == "canceled"
    requirement: R1
"""
OPEN, CANCELED = ("GET /orders/7", 200, {"status": "open"}), ("GET /orders/7", 200, {"status": "canceled"})
CANCEL = "POST /orders/7/cancel", 200


def tape_of(*calls):
    tape = Tape()
    for call in calls:
        if isinstance(call, tuple):
            tape.add(*call)
        else:
            tape.now += call
    return tape


@pytest.fixture
def judge(load, tmp_path):
    def run(*calls, contract=ORDERS):
        path = tape_of(*calls).save(tmp_path / "traffic.har")
        return replay([load(contract)], "none", Traffic([path], [], pytest.fail), Masker())

    return run


@pytest.mark.parametrize(
    ("calls", "verdict"),
    [
        ([OPEN, CANCEL, CANCELED], "pass"),
        ([OPEN, 120, CANCEL, 120, OPEN], "violation"),
        ([OPEN, CANCEL], "inconclusive"),
        ([CANCEL, OPEN], "inconclusive"),
        ([OPEN, CANCEL, ("POST /orders/7/reopen", 200), OPEN], "inconclusive"),
        ([OPEN, CANCEL, ("POST /reopen", 200, None, {"ids": [7]}), OPEN], "inconclusive"),
        ([OPEN, CANCEL, ("DELETE /orders", 200), OPEN], "inconclusive"),
        ([OPEN, CANCEL, ("POST /orders/8/reopen", 200), OPEN], "violation"),
        ([CANCELED, ("POST /orders/7/reopen", 200), CANCEL, CANCELED], "inconclusive"),
        ([CANCELED, CANCEL, CANCELED], "violation"),
        ([OPEN, CANCEL, ("GET /orders/7", 404, None, None, {"Authorization": "Bearer another"})], "inconclusive"),
        ([OPEN, CANCEL, ("GET /orders/7", 304), CANCELED], "pass"),
        ([OPEN, CANCEL, 400 * 86400, OPEN], "inconclusive"),
    ],
)
def test_a_get_answers_a_probe_unless_a_conflicting_write_lies_between(judge, calls, verdict):
    found = judge(*calls).as_json()
    assert found["requirements"][0][verdict] == 1
    assert verdict != "inconclusive" or {each["reason"] for each in found["inconclusive"]} == {"not_recorded"}


@pytest.mark.parametrize(
    ("later", "verdict"),
    [([], "inconclusive"), ([1, CANCELED], "pass"), ([3, OPEN], "violation"), ([1, OPEN], "inconclusive")],
)
def test_only_a_get_after_within_shows_that_an_effect_never_came(judge, later, verdict):
    found = judge(OPEN, CANCEL, OPEN, *later, contract=ORDERS + "    within: 2s\n").as_json()
    assert found["requirements"][0][verdict] == 1


def test_a_contract_that_blocks_only_flags_what_has_happened(judge):
    found = judge(CANCELED, CANCEL, CANCELED, contract=ORDERS + "mode: block\n").violations
    assert [(line["kind"], line["action"]) for line in found] == [("precondition", "flagged"), ("unguarded", "flagged")]


def test_the_text_has_requirements_violations_and_unmatched_calls(judge):
    text = summary.as_text(judge(OPEN, CANCEL, OPEN, ("PUT /carts/\x1b[2J", 200)))
    assert text.startswith("FAIL: 1 by the provider and 0 by clients, in 4 calls.") and "\x1b" not in text
    for part in "R1  Only an open order", "1 x postcondition of cancel", "2  GET /orders/{id}", "1  PUT /carts/{id}":
        assert part in text


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: gzip.compress(text.encode()),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-8-sig"),
    ],
)
def test_the_command_reads_each_encoding_and_exits_with_1(write, tmp_path, encode):
    text = tape_of(OPEN, CANCEL, OPEN).save(tmp_path / "plain.har").read_text()
    done = cli("replay", write(ORDERS), "--traffic", write(encode(text), "traffic"), "--format", "json")
    assert done.returncode == 1 and json.loads(done.stdout)["checks"]["violation"] == 1


def read(path, hosts=()):
    warnings = []
    return [item for item in Traffic([path], hosts, warnings.append) if hasattr(item, "target")], warnings


@pytest.mark.parametrize(("name", "count"), [("charles", 1), ("firefox", 14), ("insomnia", 1), ("with-bom", 1)])
def test_the_files_of_other_tools_load(name, count):
    if not (path := SHARED / f"samples/har/{name}.har").exists():
        pytest.skip("needs the shared samples")
    entries, _ = read(path)
    assert len(entries) == count and all(entry.status and entry.target.startswith("/") for entry in entries)


def test_host_picks_the_api_out_of_the_noise(tmp_path):
    path = tape_of(OPEN).add("GET /logo.png", 200, host="cdn.test:8443").save(tmp_path / "page.har")
    assert "pick your API with --host" in read(path)[1][0]
    assert [[entry.target for entry in read(path, [host])[0]] for host in ("API.test", "cdn.test")] == [
        ["/orders/7"],
        ["/logo.png"],
    ]
    with pytest.raises(TrafficError, match=r"commonest hosts are api\.test"):
        read(path, ["other.test"])


ENTRY = har_entry("GET", "/orders/7", 200, {})
LINE = json.dumps(ENTRY) + "\n"


def har(*entries):
    return json.dumps({"log": {"entries": entries}}, indent=1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("openapi: 3.0.0", "line 1, column 1: not valid JSON"),
        ('{"paths": {}}', "it has no `log.entries`"),
        (har(ENTRY).replace('"time"', "time"), "line 6, column 6: not valid JSON"),
        (har(ENTRY)[:100], "line 6, column 17: not valid JSON"),
        (gzip.compress(har(ENTRY).encode())[:-20], "the gzip stream is cut short"),
        (har(ENTRY, 5), "entry 2: it is not a JSON object"),
        (har(ENTRY, ENTRY | {"request": {"method": "GET"}}), "entry 2: `request.url` is missing"),
        (har(ENTRY | {"startedDateTime": "yesterday"}), "entry 1: `startedDateTime` is not as"),
        (har(ENTRY | {"response": {"status": 200, "headers": [5]}}), "entry 1: `response.headers` is not as"),
        (LINE + "{oops\n" + LINE, "line 2: not valid JSON at column 2"),
        (LINE + "{oops\n", "line 2: not valid JSON"),
        (json.dumps({"_format": 2} | ENTRY), "line 1: its format, 2, needs a later release"),
    ],
    ids=range(13),
)
def test_a_damaged_file_gets_an_error_with_its_place(write, content, message):
    with pytest.raises(TrafficError) as caught:
        read(write(content, "traffic"))
    assert f"traffic: {message}" in str(caught.value)


def test_a_gzipped_recording_is_read_up_to_its_cut(write):
    entries, warnings = read(write(gzip.compress(LINE.encode() * 500)[:-12], "traffic"))
    assert 400 < len(entries) <= 500 and "cut off" in warnings[0]
