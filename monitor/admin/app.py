"""The routes of the admin port. None of them changes anything."""

import asyncio
import json
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.resources import files

from aiohttp import web
from prometheus_client.exposition import choose_encoder

from monitor import __version__
from monitor.admin.access import check_access
from monitor.admin.status import contract_status, learning_status, violations_status
from monitor.language.values import Json
from monitor.model.derivation import Derived
from monitor.telemetry import Telemetry
from monitor.telemetry.history import Sort

_SCRIPTS = ("page", "dom", "text", "chart", "diagram", "banners", "requirements", "violations", "evidence", "learning")
_PAGE = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in _SCRIPTS},
}
_SAFE_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


@dataclass(frozen=True)
class Learning:
    """What `learn` has found so far."""

    progress: dict[str, Json]
    draft: Derived | None = None
    fired: Counter[tuple[str, ...]] = field(default_factory=Counter)
    """By machine and transition."""


@dataclass(frozen=True)
class Situation:
    """How the monitor is doing just now."""

    ready: bool
    upstream: str
    store: str
    store_up: bool
    reload_errors: list[str]
    contracts: list[Derived]
    missing_fields: list[dict[str, Json]]
    learning: Learning | None = None


class Admin:
    """The admin port's web application. Only the status page and its data ask for the token."""

    def __init__(
        self, telemetry: Telemetry, situation: Callable[[], Situation], token: str | None, is_local: bool
    ) -> None:
        self._telemetry = telemetry
        self._situation = situation
        self._token = token
        self._is_local = is_local
        self._started = time.time()

    def app(self) -> web.Application:
        app = web.Application()
        routes = {
            "/metrics": self._metrics,
            "/healthz": self._healthy,
            "/readyz": self._ready,
            "/status.json": self._status,
        }
        routes |= dict.fromkeys(_PAGE, self._page)
        app.add_routes(web.get(path, handler) for path, handler in routes.items())
        return app

    async def _metrics(self, request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        # A large contract has enough series to stall traffic if they were written on the event loop.
        body = await asyncio.to_thread(encode, self._telemetry.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": content_type})

    async def _healthy(self, request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _ready(self, request: web.Request) -> web.Response:
        if self._situation().ready:
            return web.Response(text="ready\n")
        return web.Response(status=503, text="not ready\n")

    async def _page(self, request: web.Request) -> web.Response:
        check_access(request, self._token, self._is_local)
        name, content_type = _PAGE[request.path]
        text = (files(__package__) / "page" / name).read_text(encoding="utf-8")
        return web.Response(text=text, content_type=content_type, headers=_SAFE_HEADERS)

    async def _status(self, request: web.Request) -> web.Response:
        check_access(request, self._token, self._is_local)
        limit = request.query.get("machines", "")
        max_machines = int(limit) if limit.isascii() and limit.isdigit() and len(limit) < 9 else None
        sorts = self._telemetry.history.sorts()
        text = await asyncio.to_thread(self._status_json, self._situation(), sorts, max_machines)
        return web.Response(text=text, content_type="application/json", headers=_SAFE_HEADERS)

    def _status_json(self, situation: Situation, sorts: list[Sort], max_machines: int | None) -> str:
        metrics, now, learning = self._telemetry.metrics, time.time(), situation.learning
        status = {
            **vars(situation),
            "version": __version__,
            "started": self._started,
            "now": now,
            "pending": metrics.pending,
            "contracts": [
                contract_status(each, metrics.of(each.contract.name), now, max_machines) for each in situation.contracts
            ],
            **violations_status(sorts),
            "learning": learning_status(learning.progress, learning.draft, learning.fired) if learning else None,
        }
        return json.dumps(status)
