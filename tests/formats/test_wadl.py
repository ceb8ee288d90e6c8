import itertools

import pytest

from monitor.formats import load_contract
from monitor.formats.wadl.writer import write_wadl
from monitor.model.diagnostics import ContractError
from monitor.model.outline import outline
from tests.support import CONTRACTS, HOTEL
from tests.support.transcript import booking, judge

WADL = """<?xml version="1.0" encoding="UTF-8"?>
<application xmlns="http://wadl.dev.java.net/2009/02">
  <resources base="http://www.example.com/bookings">
    <resource path="{booking_id}">
      <resource path="room/"/>
      <resource path="cancel">
        <precondition id="pre_put_cancel" requirement="2.1">PRE</precondition>
        <method name="put" id="cancel"/>
        <postcondition requirement="2.2, 2.3">
          pre_GET(/bookings/{bid}/room/) == status(200) ==> GET(/bookings/{
            bid}/cancel) == 200
        </postcondition>
        <method name="GET"/>
      </resource>
    </resource>
  </resources>
</application>
"""
RAW = "GET(/bookings/{bid}/room/) == status(200) && 1 < 2"


@pytest.mark.parametrize(
    "text", [RAW, RAW.replace("&", "&amp;").replace("<", "&lt;"), f"<![CDATA[{RAW}]]>", f"<!-- & -->{RAW}"]
)
def test_raw_escaped_and_cdata_conditions_are_the_same(load, text):
    cancel, _ = outline(load(WADL.replace("PRE", text))).operations
    assert (cancel.method, cancel.path) == ("PUT", "/bookings/{booking_id}/cancel")
    assert cancel.preconditions == ["status(room) == 200 and 1 < 2"]


def test_a_differently_named_variable_binds_by_position(load):
    contract = load(WADL.replace("PRE", RAW))
    result = judge(contract, "PUT /bookings/7/cancel", {"/bookings/7/room/": {}})
    assert result.stage.rounds[:2] == [["/bookings/7/room/"], ["/bookings/7/cancel"]]
    assert result.found == [("postcondition", "2.2", "2.3")]
    assert judge(contract, "PUT /bookings/7/cancel", {}, mode="block").rejection.requirements == ("2.1",)


def test_a_method_without_conditions_is_only_counted(load):
    assert outline(load(WADL.replace("PRE", RAW))).operations[1].mode == "off"


def test_a_path_may_leave_out_the_base(load):
    contract = load(WADL.replace("PRE", "OK(GET(/{bid}/room/))"))
    assert not contract.warnings and outline(contract).operations[0].preconditions == ["exists(room)"]


def test_a_path_that_no_resource_declares_is_warned_of(load):
    (warning,) = load(WADL.replace("PRE", "OK(GET(/bookings/{bid}/rom/))")).warnings
    assert warning.hint == "did you mean `/bookings/{booking_id}/room/`?"


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "iso-8859-1"])
def test_the_encoding_makes_no_difference(load, encoding):
    text = WADL.replace("PRE", 'room.name == "é"')
    saved = text.replace("UTF-8", encoding.removesuffix("-sig")).replace("\n", "\r\n").encode(encoding)
    assert outline(load(saved)).operations == outline(load(text)).operations


BOMB = '<!ENTITY e0 "boom">' + "".join(f'<!ENTITY e{n} "{f"&e{n - 1};" * 10}">' for n in range(1, 12))


@pytest.mark.parametrize(
    ("text", "code", "at"),
    [
        (WADL.replace("PRE", "1 &lt; 2 &amp;&amp; OK(rom) && 1 < 2"), "expression", "rom)"),
        (WADL.replace("PRE", "<![CDATA[ 1 < 2 && nope ]]>"), "expression", "nope"),
        (WADL.replace("PRE", "pre_OK(room)"), "expression", "pre_OK"),
        (WADL.replace("PRE", "OK(GET(/other/{x}))"), "unbound-variable", "OK("),
        (WADL.replace("PRE", "true").replace('"put"', '"putt"'), "method", "putt"),
        (WADL.replace("PRE", "true").replace("requirement=", "requirment=", 1), "unknown-key", "<precondition"),
        (WADL.replace("PRE", "true").replace("postcondition", "postconditon"), "unknown-key", "<postconditon"),
        (WADL.replace("PRE", "true").replace('<method name="GET"/>', "<precondition>true</precondition>"), "misplaced", "<pre"),
        (WADL.replace("</resources>", ""), "xml", ""),
        ("<html/>", "not-a-contract", "<html"),
        (f"<!DOCTYPE a [{BOMB}]><application>&e11;</application>", "entity-bomb", ""),
        ('<!DOCTYPE a [<!ENTITY e SYSTEM "../outside.txt">]><application>&e;</application>', "entity", "outside.txt"),
        ("<application>" + "<a>" * 150 + "</a>" * 150 + "</application>", "too-deep", "<a>"),
        ("<application>" + "<a>" * 100_000, "too-deep", ""),
    ],
    ids=range(14),
)  # fmt: skip
def test_a_fault_is_named_and_pointed_at(load, text, code, at):
    with pytest.raises(ContractError) as raised:
        load(text)
    fault = next(fault for fault in raised.value.diagnostics if fault.code == code)
    assert fault.place.text[fault.place.column - 1 :].startswith(at) and fault.hint


class TestConvert:
    def test_it_says_what_wadl_cannot_carry(self):
        losses = "\n".join(write_wadl(load_contract(HOTEL)).losses)
        for lost in (
            "`actors`",
            "`bind` of `book`",
            "own move of `drop`",
            "`deadline` of `lapse`",
            "`latency` of `list`",
        ):
            assert lost in losses

    @pytest.mark.parametrize("path", sorted(CONTRACTS.glob("*.*")), ids=lambda path: path.name)
    def test_every_shipped_contract_is_written_as_wadl_that_loads(self, load, path):
        contract = load_contract(path)
        routes = [
            {(op.method, op.path.partition("?")[0]) for op in outline(c).operations}
            for c in (contract, load(write_wadl(contract).text))
        ]
        assert routes[0] == routes[1]

    def test_the_written_hotel_gives_the_same_verdicts(self, load):
        # Own moves are among what WADL does not carry.
        head, _, tail = HOTEL.read_text().partition("      # No trigger")
        hotel = load(head + tail[tail.index("operations:") :])
        written = load(write_wadl(hotel).text)
        worlds = [{}, *map(booking, ["unpaid", "paying", "confirmed", "canceled"]), booking("canceled", age=10**8)]
        calls = [
            ("PUT /bookings/1/payment", {"role": "guest", "body": {"amount": 120}}),
            ("PUT /bookings/1/payment", {"role": "guest", "body": {"amount": 1}}),
            ("PUT /bookings/1/payment/confirmation", {"role": "payments"}),
            ("PUT /bookings/1/cancel", {"role": "guest"}),
            ("DELETE /bookings/1", {}),
            ("POST /bookings", {"body": {"guest": "Mary"}, "reply": {"id": 1}, "reply_headers": {"Location": "/bookings/1"}}),
        ]  # fmt: skip
        outcomes = [(after, status) for after in worlds for status in (200, 201)] + [(None, 409), (None, 500)]
        seen = set()
        for (line, options), before, (after, status) in itertools.product(calls, worlds, outcomes):
            found = [judge(c, line, before, after, status=status, **options).found for c in (hotel, written)]
            assert found[0] == found[1], (line, before, after, status)
            seen.update(kind for kind, _ in found[0])
        assert seen == {"precondition", "unguarded", "postcondition", "refusal"}
