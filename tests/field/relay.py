"""A relay between the monitor and the service that acknowledges one write, and drops it."""

import re

from aiohttp import web
from yarl import URL

from monitor.engine.messages.exchange import Call
from monitor.engine.messages.message import Message
from monitor.engine.questions.rule import RouteTable
from monitor.formats import load_contract
from monitor.model.checks import Policy
from monitor.model.derivation import derive
from monitor.model.routing import Target

HOP_BY_HOP = ("connection", "content-length", "expect", "keep-alive", "transfer-encoding")
# How each of the services names what it has created.
NEW_ID = re.compile(rb'("(?:id|experiment_id|run_id)":\s*"?(?:[a-z]{2}_)?|<UploadId>)\w+')


class DroppingRelay:
    """It answers the dropped write as the service last answered that operation, with ids that nothing has."""

    def __init__(self, service, http):
        self._url, self._http = service.url, http
        endpoints = derive(load_contract(service.contract), Policy()).endpoints
        self._routes = RouteTable(endpoints)
        self.writes = sorted({endpoint.name for endpoint in endpoints if endpoint.is_write})
        self.to_drop = None
        self._successes = {}

    async def handle(self, request):
        content = await request.content.read()
        operation = self._operation_of(request, content)
        if operation and operation == self.to_drop:
            self.to_drop = None
            status, headers, body = self._successes[operation]
            return web.Response(status=status, headers=headers, body=NEW_ID.sub(rb"\g<1>987654", body))
        status, headers, body = await self._forward(request, content)
        if status < 300:
            self._successes[operation] = status, headers, body
        return web.Response(status=status, headers=headers, body=body)

    def _operation_of(self, request, content):
        path, _, query = request.raw_path.partition("?")
        call = Call(request.method, path, query, Message(0, request.raw_headers, content))
        selections = self._routes.select(self._routes.match(call.method, Target.of(path, query)), call)
        return selections[0].endpoint.name if selections else None

    async def _forward(self, request, content):
        url = URL(self._url + request.raw_path, encoded=True)
        options = {"allow_redirects": False, "skip_auto_headers": ["Content-Type"], "data": content or None}
        async with self._http.request(request.method, url, headers=_end_to_end(request.headers), **options) as reply:
            return reply.status, _end_to_end(reply.headers), await reply.read()


def _end_to_end(headers):
    return [(name, value) for name, value in headers.items() if name.lower() not in HOP_BY_HOP]
