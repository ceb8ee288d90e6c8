"""A mock on a port."""

from collections.abc import AsyncIterator, Mapping

import aiohttp
from aiohttp import web
from yarl import URL

from monitor.engine.messages.exchange import Call, Caller
from monitor.engine.messages.json_body import json_text
from monitor.engine.messages.message import Message
from monitor.identity.sources import caller_with_roles, unverified_caller
from monitor.language.unknown import Reason, Unknown
from monitor.mock.service import Mock
from monitor.mock.state import MockReply, OutgoingCall
from monitor.model.contract import Contract, HeaderActors

MAX_BODY_BYTES = 1 << 26
PARTNER_SECONDS = 10
_NOT_VERIFIED = Unknown(Reason.IDENTITY_UNAVAILABLE, "a mock verifies no token or certificate")
_SESSION = web.AppKey("session", aiohttp.ClientSession)


def application(mock: Mock, partners: Mapping[str, str] | None = None) -> web.Application:
    """`partners` gives the URL of each that is to be called."""
    urls = partners or {}

    async def handle(request: web.Request) -> web.Response:
        url = request.rel_url
        message = Message(0, request.raw_headers, await request.read())
        call = Call(request.method, url.raw_path, url.raw_query_string, message, _caller_of(request, mock.contract))
        reply = mock.answer(call)
        for outgoing in (each for each in reply.calls if each.partner in urls):
            try:
                await _send(request, urls[outgoing.partner], outgoing)
            except (aiohttp.ClientError, TimeoutError, ValueError) as error:
                mock.complain(f"the call to {outgoing.partner} failed: {error or 'it timed out'}")
        return _response(reply)

    app = web.Application(handler_args={"auto_decompress": False}, client_max_size=MAX_BODY_BYTES)
    app.cleanup_ctx.append(_with_session)
    app.router.add_route("*", "/{path:.*}", handle)
    return app


async def _with_session(app: web.Application) -> AsyncIterator[None]:
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(PARTNER_SECONDS)) as app[_SESSION]:
        yield


async def _send(request: web.Request, base: str, outgoing: OutgoingCall) -> None:
    """It joins the caller's trace, by which a monitor tells on whose account it was made."""
    headers = {"traceparent": request.headers["traceparent"]} if "traceparent" in request.headers else {}
    content = None if outgoing.body is None else json_text(outgoing.body).encode()
    headers |= {"content-type": "application/json"} if content else {}
    url = URL(base.rstrip("/") + outgoing.target, encoded=True)
    async with request.app[_SESSION].request(
        outgoing.method, url, data=content, headers={**headers, **outgoing.headers}, allow_redirects=False
    ) as reply:
        await reply.read()


def _caller_of(request: web.Request, contract: Contract) -> Caller | Unknown:
    actors = contract.actors
    if isinstance(actors, HeaderActors):
        return caller_with_roles(request.headers.get(actors.header, ""))
    if actors and not contract.scope_needs_caller:
        return _NOT_VERIFIED
    return unverified_caller(request.headers.get("Authorization", ""), actors)


def _response(reply: MockReply) -> web.Response:
    sendable = {name: value for name, value in reply.headers.items() if value.isprintable()}
    headers = {"content-type": "application/json"} | sendable
    return web.Response(status=reply.status, body=reply.content, headers=headers)
