import pytest

from tests.support import CONTRACTS, HOTEL

BOOK, PAY = "1. POST /bookings (book) -> unpaid", "2. PUT /bookings/{id}/payment (pay) -> paying"
COUNTER = """
machines:
  counter:
    memory: {n: 0}
    states: {on: {final: true}}
    transitions:
      - {trigger: "PUT /c/{id}", to: on}
      - name: add
        trigger: POST /c/{id}
        from: on
        to: on
        guard: request.body.by >= 1 and request.body.by <= 2
        effect: {n: n + request.body.by}
"""


@pytest.fixture
def stating(check):
    def stating(claim, contract=None, **options):
        found = check(f"{contract or HOTEL.read_text()}\nproperties:\n  - {{{claim}}}", **options)
        return [each for each in found if each.code != "uncovered-state"]

    return stating


@pytest.mark.parametrize(
    "claim",
    [
        "always: in_state(paying) implies exists(payment)",
        "never: in_state(canceled) and in_state(paying)",
        "never: in_state(active) and not exists(room)",
        "reachable: deleted",
        "when: unpaid, leads_to: [paying, canceled], within: 25h",
        "when: paying, leads_to: [unpaid, confirmed], within: 2h",
        "when: paying, leads_to: [unpaid, confirmed]",
    ],
)
def test_it_holds(stating, claim):
    assert stating(claim) == []


@pytest.mark.parametrize(
    ("claim", "trace"),
    [
        ("never: paying", [BOOK, PAY]),
        ("always: not exists(processing)", [BOOK, "when processing is 200"]),
        ("reachable: in_state(canceled) and not exists(cancel)", []),
        ("when: unpaid, leads_to: [paying, canceled], within: 24h", [BOOK, "and it may stay there until 24h5m have passed"]),
        ("when: unpaid, leads_to: [confirmed, canceled], within: 25h", [BOOK, PAY, "and it may stay there until 26h5m have passed"]),
        ("when: unpaid, leads_to: [confirmed, canceled]", [BOOK, PAY, "3. the service moves (drop) -> unpaid", "and this may repeat for ever"]),
        ("when: canceled, leads_to: deleted", [BOOK, "2. PUT /bookings/{id}/cancel (cancel) -> canceled", "and it may stay there for ever"]),
    ],
)  # fmt: skip
def test_it_fails_with_the_shortest_run(stating, claim, trace):
    (finding,) = stating(claim)
    assert (finding.code, list(finding.trace)) == ("property-fails", trace)


def test_memory_is_followed_to_a_stated_depth(stating):
    note, failure = stating("always: n < 6", COUNTER)
    assert "to a depth of 8 calls" in note.message
    assert len(failure.trace) == 5 and failure.trace[-1].count(" is 2") == 3
    assert [each.code for each in stating("always: n < 6", COUNTER, depth=3)] == ["bounded"]
    assert [each.code for each in stating("reachable: n == 6", COUNTER, depth=3)] == ["bounded", "undecided"]
    assert [each.code for each in stating("reachable: n == 6", COUNTER)] == ["bounded"]


def test_no_account_is_overdrawn(stating):
    account = (CONTRACTS / "account.yaml").read_text().replace("ssl/", f"{CONTRACTS}/ssl/")
    assert [each.code for each in stating("always: balance >= 0", account, depth=5)] == ["bounded"]
    assert [each.code for each in stating("always: balance < 1000", account)] == ["bounded", "property-fails"]


REGIONS = """
machines:
  order:
    states:
      open:
        regions:
          money: {unpaid: {initial: true}, paid: {final: true}}
          goods: {held: {initial: true}, shipped: {final: true}}
    transitions:
      - {trigger: "PUT /o/{id}", to: open}
      - {trigger: "PUT /o/{id}/pay", from: unpaid, to: paid, guard: GUARD}
      - {trigger: "PUT /o/{id}/ship", from: held, to: shipped, guard: in_state(paid)}
"""


def test_a_guard_on_another_region_is_followed(stating):
    claim = "never: in_state(unpaid) and in_state(shipped)"
    assert stating(claim, REGIONS.replace("GUARD", "true")) == []
    deadlock = stating(claim, REGIONS.replace("GUARD", "in_state(shipped)"))
    assert {each.code for each in deadlock} == {"unreachable-state", "dead-end"}


def test_a_state_that_memory_keeps_out_of_reach_is_not_passed(check):
    way_out = '      - {trigger: "DELETE /c/{id}", from: on, to: off, guard: n < 0}'
    (doubt,) = check(COUNTER.replace("{on:", "{off: {final: true}, on:") + way_out)
    assert (doubt.code, doubt.message) == ("undecided", "`off` is not reached within 8 calls")
