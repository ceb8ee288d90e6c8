"""From a fault in the service to a notification, through the real Prometheus and Alertmanager."""

import asyncio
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
VARIABLES = {"$contract": "hotel", "$requirement": ".*", "$__rate_interval": "1m", "$__range": "5m"}


def dashboard_queries():
    for path in sorted(ROOT.glob("dashboards/*.json")):
        dashboard = json.loads(path.read_text())
        assert [each["name"] for each in dashboard["templating"]["list"]] == ["datasource", "contract", "requirement"]
        choices = [
            each["query"].removeprefix("label_values(").rpartition(",")[0]
            for each in dashboard["templating"]["list"][1:]
        ]
        for query in choices + [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]:
            for name, value in VARIABLES.items():
                query = query.replace(name, value)
            promql_parser.parse(query)
            yield query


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

    async def ask(query, route="query"):
        async with http.get(f"http://127.0.0.1:{prometheus_port}/api/v1/{route}", params={"query": query}) as reply:
            data = (await reply.json())["data"] if reply.status == 200 else []
            return [each for each in data["result"] if each["value"][1] != "NaN"] if "result" in data else data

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
