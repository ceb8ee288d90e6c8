"""A violation that fits a known habit names the key to add. Any other has no hint."""

import pytest

from monitor.engine.evidence.differences import slight_difference
from monitor.engine.messages.json_body import parse_json
from tests.support.transcript import judge

NOTES = """
    resources: {note: "/notes/{id}"}
    operations:
      - {request: "PUT /notes/{id}", ensures: note.value == request.body.value, status: [200, 303]}
      - {request: "PUT /notes/{id}/password", ensures: note.password == request.body.password}
"""


def hint(load, stored, sent, query="", **options):
    world = {"/notes/1": {"value": stored}}
    options.setdefault("body", {"value": sent})
    return judge(load(NOTES), f"PUT /notes/1{query}", world, **options).violation.context.get("hint")


@pytest.mark.parametrize(
    ("stored", "sent", "cure"),
    [
        ("ann", " ann\n", "`trim()`"),
        ("ann", "Ann", "`lower()`"),
        ("ann", " Ann", "`lower(trim())`"),
        ("9.50", 9.5, "`number()`"),
        ("9.50", "9.5", "`number()`"),
        (7, "7", "`number()`"),
        ("9.57", 9.567, "`round(x, 2)`"),
        ([1, 2], [2, 1], "`sort()`"),
    ],
)
def test_values_that_differ_only_in_form(load, stored, sent, cure):
    assert cure in hint(load, stored, sent)


@pytest.mark.parametrize(("stored", "sent"), [("ann", "bob"), (9, 9.4), (9.5, 9.567), ([1], [2, 1]), (None, "a")])
def test_values_that_really_differ_have_no_hint(load, stored, sent):
    assert hint(load, stored, sent) is None


def test_a_hint_tells_nothing_of_a_secret(load):
    result = judge(load(NOTES), "PUT /notes/1/password", {"/notes/1": {"password": "ab"}}, body={"password": "AB"})
    assert "hint" not in result.violation.context


def test_a_dry_run(load):
    assert "`when: not has(request.query.dryRun)`" in hint(load, "a", "b", "?dryRun=All")
    assert "`when: request.body.validate_only != true`" in hint(
        load, "a", "b", body={"value": "b", "validate_only": True}
    )
    assert '`when: request.query["dry-run"] != "true"`' in hint(load, "a", "b", "?dry-run=true")
    assert hint(load, "a", "b", "?dry_run=false") is None


def test_a_redirect_that_may_mean_failure(load):
    assert "`succeeds: " in hint(load, "a", "b", status=303, reply_headers={"Location": "/login"})


def test_a_stale_version(load):
    assert "`may_refuse: 409`" in hint(load, "a", "b", status=409, body={"value": "b", "version": 1})
    assert hint(load, "a", "b", status=409) is None


def test_a_flag_in_the_query_that_may_select_another_call(load):
    assert "`request: PUT /notes/{id}?acl`" in hint(load, "a", "b", "?acl")
    assert hint(load, "a", "b", "?page=2") is None


def test_a_huge_number_is_compared_without_being_spelled_out():
    assert slight_difference([1], parse_json("[1e9999999]")) is None
