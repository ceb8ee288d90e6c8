"""From a fault in the service to a notification, through the real Prometheus and Alertmanager."""

import asyncio
import itertools
import json
import shutil
import sys

import promql_parser
import yaml
from aiohttp import web

from tests.support import HOTEL, ROOT
from tests.support.programs import free_port, need, serving
from tests.support.running import eventually

COMPOSE = ROOT / "deploy/compose"
TRACE = "4bf92f3577b34da6a3ce929d0e0e4736"
VARIABLES = {
    "$namespace": ".*",
    "$job": ".*",
    "$contract": "hotel",
    "$requirement": ".*",
    "$__rate_interval": "1m",
    "$__range": "5m",
}


def dashboard_queries():
    for path in sorted(ROOT.glob("dashboards/*.json")):
        dashboard = json.loads(path.read_text())
        assert [each["name"] for each in dashboard["templating"]["list"]] == [
            "datasource",
            "namespace",
            "job",
            "contract",
            "requirement",
        ]
        choices = [
            each["query"].removeprefix("label_values(").rpartition(",")[0]
            for each in dashboard["templating"]["list"][1:]
        ]
        for query in choices + [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]:
            promql_parser.parse(filled(query))
            yield filled(query)


def filled(query, **variables):
    for name, value in (VARIABLES | {f"${name}": value for name, value in variables.items()}).items():
        query = query.replace(name, value)
    return query


def asking(http, port):
    async def ask(query, route="query"):
        async with http.get(f"http://127.0.0.1:{port}/api/v1/{route}", params={"query": query}) as reply:
            data = (await reply.json())["data"] if reply.status == 200 else []
            return [each for each in data["result"] if each["value"][1] != "NaN"] if "result" in data else data

    return ask


async def test_a_fault_ends_as_a_notification_and_every_dashboard_query_has_data(
    monitor, hotel, serve, http, exits, tmp_path
):
    programs = need("prometheus", "prometheus"), need("prometheus-alertmanager", "prometheus-alertmanager")
    notifications = asyncio.Queue()

    async def webhook(request):
        notifications.put_nowait(await request.json())
        return web.Response()

    running, prometheus_port, alertmanager_port = await monitor(HOTEL, hotel), free_port(), free_port()
    routing = yaml.safe_load((COMPOSE / "alertmanager.yml").read_text())
    routing["route"]["group_wait"] = "0s"
    routing["receivers"][0]["webhook_configs"] = [{"url": await serve(webhook)}]
    (tmp_path / "alertmanager.yml").write_text(json.dumps(routing))
    scraping = (COMPOSE / "prometheus.yml").read_text().replace(": 5s", ": 500ms")
    scraping = scraping.replace("alertmanager:9093", f"127.0.0.1:{alertmanager_port}")
    (tmp_path / "prometheus.yml").write_text(scraping.replace("monitor:9464", running.admin.removeprefix("http://")))
    shutil.copy(ROOT / "deploy/prometheus/rules.yaml", tmp_path)
    for command, port in [
        ([programs[1], "--config.file=alertmanager.yml", "--storage.path=alerts", "--cluster.listen-address="], alertmanager_port),
        ([programs[0], "--config.file=prometheus.yml", "--storage.tsdb.path=series", "--enable-feature=exemplar-storage"], prometheus_port),
    ]:  # fmt: skip
        exits.enter_context(serving([*command, f"--web.listen-address=127.0.0.1:{port}"], port, tmp_path))

    ask = asking(http, prometheus_port)
    await eventually(lambda: ask("contract_pending_checks"), 60)
    traffic = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "monitor.demo", "traffic", running.url, "--guests", "7", "--pause", "0"
    )
    assert await traffic.wait() == 0 and notifications.empty()

    hotel.faults.add("lose_payment")
    number = (await running.call("POST /bookings", {"guest": "Mary"})).json["id"]
    await running.call(
        f"PUT /bookings/{number}/payment", {"amount": 120}, "guest", {"traceparent": f"00-{TRACE}-00f067aa0ba902b7-01"}
    )
    (alert,) = (await asyncio.wait_for(notifications.get(), 60))["alerts"]
    assert (
        alert["labels"].items()
        >= {"alertname": "ContractProviderBreach", "requirement": "1.1", "blame": "provider"}.items()
    )
    assert alert["annotations"]["summary"] == "hotel broke requirement 1.1: A guest pays the full price, once."
    assert TRACE in json.dumps(await ask("contract_violations_total", "query_exemplars"))

    await running.call(
        f"PUT /bookings/{number}/payment", role="guest", data=b"{"
    )  # for the panel of inconclusive reasons
    for query in dashboard_queries():
        try:
            await eventually(lambda query=query: ask(query))
        except TimeoutError:
            raise AssertionError(f"no data for {query}") from None


LAMPS = """
    name: NAME
    resources: {lamp: "/lamps/{id}"}
    operations: {name: switch_on, request: "POST /lamps/{id}/on", ensures: lamp.lit, latency: 50s, requirement: [A, B]}
    probes: {timeout: 60s}
"""


async def test_a_service_that_fails_one_call_in_four_shows_that_share_with_and_without_sampling(
    monitor, serve, http, exits, tmp_path, monkeypatch
):
    async def lamps(request):
        return web.json_response({"lit": int(request.path.split("/")[2]) % 4 > 0})

    # Every fifth call is probed, which is as many of each four as of the others.
    monkeypatch.setattr("monitor.proxy.context.random.random", itertools.cycle([0, 0.5, 0.5, 0.5, 0.5]).__next__)
    url, shares = await serve(lamps), {"whole": 1, "sampled": 0.2}
    monitors = {
        name: await monitor(LAMPS.replace("NAME", name), url, "--sample", share) for name, share in shares.items()
    }
    targets = [each.admin.removeprefix("http://") for each in monitors.values()]
    config = {
        "global": {"scrape_interval": "300ms", "evaluation_interval": "300ms"},
        "rule_files": [str(ROOT / "deploy/prometheus/rules.yaml")],
        "scrape_configs": [{"job_name": "monitor", "static_configs": [{"targets": targets}]}],
    }
    (tmp_path / "prometheus.yml").write_text(json.dumps(config))
    port = free_port()
    flags = "--config.file=prometheus.yml", "--storage.tsdb.path=series", f"--web.listen-address=127.0.0.1:{port}"
    exits.enter_context(serving([need("prometheus", "prometheus"), *flags], port, tmp_path))
    ask = asking(http, port)
    await eventually(lambda: ask("sum(up) == 2"))
    for running in monitors.values():
        for number in range(100):
            await running.call(f"POST /lamps/{number}/on")

    panels = {
        each["title"]: each["targets"][0]["expr"]
        for each in json.loads((ROOT / "dashboards/compliance.json").read_text())["panels"]
    }
    for name, running in monitors.items():
        assert await running.metric("contract_requirement_verdicts_total", requirement="A") == 100 * shares[name]
        expected = {
            filled(panels["Promises kept"], contract=name): 0.75,
            filled(panels["Error budget left"], contract=name): 1 - 0.25 / 0.001,
            f'contract:provider_failures:ratio_rate1h{{contract="{name}", requirement="A"}}': 0.25,
        }
        for query, value in expected.items():
            await eventually(lambda query=query, value=value: ask(f"abs(({query}) - {value}) < 0.001"))
