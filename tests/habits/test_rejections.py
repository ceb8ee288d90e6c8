"""What the client and the log get when the monitor turns a request down."""

from xml.etree import ElementTree

import pytest
from yarl import URL

from monitor.model.diagnostics import ContractError

TEXT = 'Only <open> & "new"\r\norders, é.'
ORDERS = r"""
    mode: block
    requirements: {R1: "Only <open> & \"new\"\r\norders, é."}
    resources: {order: "/orders/{id}"}
    operations:
      - {name: cancel, request: "POST /orders/{id}/cancel", requires: order.open and request.body.why != "", requirement: R1}
    refusal:
"""


@pytest.fixture
def orders(service):
    service.data = {"/orders/1": {"open": False}, "/orders/2": {"open": True}}
    return service


async def test_a_refusal_has_the_body_and_headers_that_the_contract_gives(monitor, orders):
    running = await monitor(
        ORDERS
        + """
      headers: {X-Should-Retry: "false", X-Why: "${kind}: ${detail}"}
      body: {errors: [{code: "${status}", text: "No. ${detail}", id: "${id}", retry: false}]}
    """,
        orders,
    )
    reply = await running.call("POST /orders/1/cancel", {})
    ((error,), (violation,)) = reply.json["errors"], await running.violations()
    assert (reply.status, reply.headers["Content-Type"], reply.headers["X-Should-Retry"]) == (
        409,
        "application/json",
        "false",
    )
    assert (error["code"], error["id"], error["retry"]) == (409, violation["id"], False)
    assert error["text"].startswith("No. `cancel` requires") and error["text"].endswith(TEXT)
    assert reply.headers["X-Why"].startswith("precondition: ") and reply.headers["X-Why"].endswith('"new"  orders, ?.')


async def test_what_is_filled_into_text_stays_data(monitor, orders):
    as_xml = await monitor(
        ORDERS + '      body: "<Error><Code>${kind}</Code><Message>${detail}</Message></Error>"', orders
    )
    reply = await as_xml.call("POST /orders/1/cancel", {})
    assert reply.headers["Content-Type"] == "application/xml"
    assert ElementTree.fromstring(reply.content).findtext("Message").endswith(TEXT.replace("\r", ""))
    as_json = await monitor(ORDERS + """      body: '{"message": "${detail}"}'""", orders)
    assert (await as_json.call("POST /orders/1/cancel", {})).json["message"].endswith(TEXT)


async def test_a_call_that_cannot_be_checked_is_refused_in_the_same_words_and_logged(monitor, orders):
    running = await monitor(ORDERS + '      body: {code: "${kind}", id: "${id}"}', orders)
    reply = await running.call("POST /orders/2/cancel", data="{", headers={"Content-Type": "application/json"})
    assert (reply.status, reply.json) == (400, {"code": "body_unreadable", "id": ""})
    (line,) = running.log.events("rejected")
    assert (line["operation"], line["status"], line["path"]) == ("cancel", 400, "/orders/2/cancel")


@pytest.mark.parametrize(
    ("refusal", "message"),
    [
        ('body: {a: ["${details}"]}', "cannot fill in this"),
        ('headers: {X-A: "${env.HOME}"}', "cannot fill in this"),
        ("headers: {Content-Length: 5}", "sets `Content-Length` itself"),
        ("headers: {X A: b}", "is not a header name"),
        ("status: 400", "unknown key `status`"),
    ],
)
def test_a_refusal_that_cannot_be_sent_is_an_error(load, refusal, message):
    with pytest.raises(ContractError, match=message):
        load(f"{ORDERS}      {refusal}")


QUEUES = """
    resources:
      queue: /queues/{space}/{name}
    operations:
      - {name: remove, request: "DELETE /queues/{space}/{name}", requires: exists(queue), mode: block}
      - {name: empty, request: "DELETE /queues/{space}/{name}/contents", ensures: exists(queue)}
      - {name: clear, request: "DELETE /queues/{space}", status: 200}
"""


async def delete(running, path):
    async with running.http.delete(URL(running.url + path, encoded=True)) as reply:
        return reply.status


@pytest.mark.parametrize("paths", ["exact", "normalised"])
async def test_a_segment_that_is_only_an_encoded_slash_is_an_id(monitor, service, paths):
    service.data = {"/queues/%2F/q": {}}
    service.on("DELETE /queues/%2F/q/contents")
    running = await monitor(f"{QUEUES}    paths: {paths}", service)
    assert await delete(running, "/queues/%2F/q/contents") == 200
    assert await running.metric("contract_checks_total", operation="empty", kind="postcondition", verdict="pass") == 1


async def test_an_ambiguous_slash_is_rejected_logged_and_counted_unless_paths_are_exact(monitor, service):
    service.on("DELETE /queues/a%2Fb")
    running = await monitor(QUEUES, service)
    assert await delete(running, "/queues/a%2Fb") == 400
    assert "paths: exact" in running.log.events("rejected")[0]["detail"]
    assert await running.metric("contract_requests_total", operation="clear", outcome="client_error") == 1
    assert await delete(await monitor(f"{QUEUES}    paths: exact", service), "/queues/a%2Fb") == 200
