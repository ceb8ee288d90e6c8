"""Reloading, draining and tracing."""

import asyncio
import signal
import sys

import aiohttp
import pytest
from aiohttp import web
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from tests.support.programs import spawn
from tests.support.raw import OK, request
from tests.support.running import eventually

CONTRACT = "name: shop\nmode: block\nresources: {state: /state}\noperations: {name: buy, request: PUT /x, requires: RULE, ensures: state.ok}"
OPEN, SHUT, BROKEN = (CONTRACT.replace("RULE", rule) for rule in ("exists(state)", "not exists(state)", "exists(stat)"))
TRACE, PARENT = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"


def publish(directory, version, text):
    """As the kubelet updates a ConfigMap."""
    (directory / version).mkdir()
    (directory / version / "shop.yaml").write_text(text)
    (directory / "..next").symlink_to(version)
    (directory / "..next").replace(directory / "..data")


async def test_good_then_broken_then_good_under_load_drops_no_request(monitor, raw_service, tmp_path, monkeypatch):
    monkeypatch.setattr("monitor.sidecar.reloading.POLL_EVERY", 0.02)
    publish(tmp_path, "..1", OPEN)
    (tmp_path / "shop.yaml").symlink_to("..data/shop.yaml")
    running, statuses, done = await monitor(tmp_path / "shop.yaml", await raw_service()), [], asyncio.Event()

    async def load():
        while not done.is_set() and len(statuses) < 100_000:
            statuses.append((await running.call("PUT /x")).status)

    async def reading(name):
        return next(sample.value for sample in await running.samples() if sample.name == name)

    clients = [asyncio.create_task(load()) for _ in range(4)]
    await eventually(lambda: statuses)
    publish(tmp_path, "..2", BROKEN)
    (failure,) = await eventually(lambda: running.log.events("reload_failed"))
    assert "unknown resource `stat`" in failure["errors"][0] and await reading("contract_last_reload_successful") == 0
    served = len(statuses)
    await eventually(lambda: len(statuses) > served + 20)
    assert set(statuses) == {200}
    publish(tmp_path, "..3", SHUT)
    await eventually(lambda: 409 in statuses)
    done.set()
    await asyncio.gather(*clients)
    assert set(statuses) == {200, 409} and await reading("contract_last_reload_successful") == 1
    assert await running.metric("contract_requests_total", operation="buy") == len(statuses)


async def test_sighup_reloads(exits, http, raw_service, write):
    running = await spawn(exits, http, write(OPEN), "--upstream", (await raw_service()).url)
    await running.call("PUT /x")
    running.process.send_signal(signal.SIGHUP)
    await eventually(lambda: running.log.events("reloaded"))
    assert await running.metric("contract_reloads_total") == 1


async def test_sigterm_turns_readyz_false_and_finishes_requests_and_their_checks(
    exits, http, raw_service, write, connect
):
    release = asyncio.Event()

    async def held(*_):
        await release.wait()
        return OK

    async def unready():
        return (await http.get(f"{running.admin}/readyz")).status == 503

    service = await raw_service(held)
    running = await spawn(exits, http, write(OPEN), "--upstream", service.url)
    busy, idle = await connect(running), await connect(running)
    busy.send(request(b"PUT /x"))
    await eventually(lambda: service.requests)
    running.process.terminate()
    await eventually(unready)
    assert await idle.is_closed()
    with pytest.raises(aiohttp.ClientConnectorError):
        await running.call("GET /new")
    release.set()
    answer = await busy.reply()
    assert (answer.status, answer.get(b"connection"), await running.process.wait()) == (200, b"close", 0)
    await running.output_ended
    assert [line["kind"] for line in running.log.events("violation")] == ["postcondition"]


async def test_with_a_drain_delay_new_requests_are_served_while_unready(exits, http, raw_service, write):
    running = await spawn(exits, http, write(OPEN), "--upstream", (await raw_service()).url, "--drain-delay", "1m")
    running.process.terminate()
    await eventually(lambda: running.log.events("stopping"))
    assert ((await http.get(f"{running.admin}/readyz")).status, (await running.call("PUT /x")).status) == (503, 200)


async def test_the_trace_goes_to_the_service_the_probes_the_log_and_a_span(exits, http, raw_service, write, serve):
    spans = []

    async def collector(incoming):
        assert incoming.path == "/v1/traces"
        exported = ExportTraceServiceRequest.FromString(await incoming.read())
        spans.extend(span for batch in exported.resource_spans for scope in batch.scope_spans for span in scope.spans)
        return web.Response()

    service, header = await raw_service(), f"00-{TRACE}-{PARENT}-01"
    running = await spawn(
        exits, http, write(OPEN), "--upstream", service.url, "--otlp-endpoint", await serve(collector)
    )
    await running.call("PUT /x", headers={"traceparent": header})
    (violation,) = await eventually(running.violations)
    running.process.terminate()
    await running.process.wait()
    assert violation["trace_id"] == TRACE
    assert {raw.get(b"traceparent") for raw in service.requests + service.probes} == {header.encode()}
    assert [(s.name, s.trace_id.hex(), s.parent_span_id.hex(), s.events[0].name) for s in spans] == [
        ("check buy", TRACE, PARENT, "violation")
    ]


async def test_opentelemetrys_own_variables_are_heeded_and_its_errors_are_log_lines(
    monitor, raw_service, serve, monkeypatch
):
    names = []

    async def collector(incoming):
        (batch,) = ExportTraceServiceRequest.FromString(await incoming.read()).resource_spans
        names.extend(each.value.string_value for each in batch.resource.attributes if each.key == "service.name")
        return web.Response(status=400)

    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", await serve(collector))
    monkeypatch.setenv("OTEL_RESOURCE_ATTRIBUTES", "service.name=mine")
    monkeypatch.setenv("OTEL_TRACES_SAMPLER", "always_on")
    monkeypatch.setenv("OTEL_BSP_SCHEDULE_DELAY", "1")
    running = await monitor(OPEN, await raw_service())
    await running.call("PUT /x", headers={"traceparent": f"00-{TRACE}-{PARENT}-00"})
    assert "400" in (await running.logged("otlp_error"))["detail"] and names == ["mine"]


async def test_without_the_flag_nothing_of_opentelemetry_is_loaded():
    code = (
        "import sys, monitor.sidecar.monitor; sys.exit(any(name.startswith('opentelemetry') for name in sys.modules))"
    )
    assert await (await asyncio.create_subprocess_exec(sys.executable, "-c", code)).wait() == 0
