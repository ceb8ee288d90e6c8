"""Who may see the status page, which shows values from traffic."""

import base64
import hmac
from ipaddress import ip_address

from aiohttp import web


def check_access(request: web.Request, token: str | None, is_local: bool) -> None:
    """Raises the response for a request that must not see it."""
    if token is not None:
        if not hmac.compare_digest(_offered(request), token.encode(errors="surrogateescape")):
            challenge = {"WWW-Authenticate": 'Basic realm="contract-monitor", charset="UTF-8"'}
            raise web.HTTPUnauthorized(headers=challenge, text="Give --admin-token as a bearer token or a password.\n")
    elif is_local and not _names_this_machine(request.host):
        # A web page could point a name of its own at 127.0.0.1, and then read this through the operator's browser.
        raise web.HTTPForbidden(text="Use localhost or an IP address, or set --admin-token.\n")


def _offered(request: web.Request) -> bytes:
    scheme, _, credentials = request.headers.get("Authorization", "").partition(" ")
    try:
        if scheme.lower() == "basic":
            return base64.b64decode(credentials).partition(b":")[2]
        return credentials.encode(errors="surrogateescape") if scheme.lower() == "bearer" else b""
    except ValueError:
        return b""


def _names_this_machine(host: str) -> bool:
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    try:
        return ip_address(name) is not None
    except ValueError:
        return name.lower() == "localhost"
