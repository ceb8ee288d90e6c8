"""Connections to the service, kept for reuse."""

import asyncio
import os
import ssl

from monitor.upstream.address import Upstream, UpstreamTls
from monitor.wire.client import ServiceConnection
from monitor.wire.limits import Limits
from monitor.wire.messages import WireError
from monitor.wire.peer import Patience

_MOST_IDLE = 512
_IN_POOL = Patience(30.0, 504, "unused")
# A write cannot be sent again if the service closes the connection just then, so it only gets one that no
# server's keep-alive timer is about to end.
_FRESH_ENOUGH_FOR_WRITES = 0.9


class Unreachable(WireError):
    """No connection came about, so nothing was sent."""


class Pool:
    def __init__(self, upstream: Upstream, tls: UpstreamTls | None, limits: Limits) -> None:
        self.upstream = upstream
        self._tls = tls
        self._limits = limits
        self._idle: dict[ServiceConnection, None] = {}
        self._closed = False

    def take(self, for_write: bool = False) -> ServiceConnection | None:
        """The connection that was used last, if there is one."""
        while self._idle:
            connection, _ = self._idle.popitem()
            stale = for_write and connection.loop.time() - connection.idle_since > _FRESH_ENOUGH_FOR_WRITES
            if connection.reusable and not stale:
                return connection
            connection.abort()
        return None

    def give_back(self, connection: ServiceConnection) -> None:
        connection.listener = None
        if connection.reusable and not self._closed and len(self._idle) < _MOST_IDLE:
            connection.resume()
            connection.expect_within(_IN_POOL)
            connection.idle_since = connection.loop.time()
            self._idle[connection] = None
        else:
            connection.abandon()

    async def connect(self) -> ServiceConnection:
        """Raises Unreachable."""
        loop, upstream, tls = asyncio.get_running_loop(), self.upstream, self._tls
        patience = self._limits.for_connect
        try:
            async with asyncio.timeout(patience.seconds):
                if upstream.socket_path:
                    _, connection = await loop.create_unix_connection(self._new, upstream.socket_path)
                elif tls:
                    _, connection = await loop.create_connection(
                        self._new,
                        upstream.host,
                        upstream.port,
                        ssl=tls.context,
                        server_hostname=tls.server_name,
                    )
                else:
                    _, connection = await loop.create_connection(self._new, upstream.host, upstream.port)
        except TimeoutError:
            raise Unreachable(patience.status, patience.detail) from None
        except ssl.SSLCertVerificationError as error:
            detail = f"the service's certificate is not trusted ({error.verify_message}); see --upstream-ca"
            raise Unreachable(502, detail) from None
        except ssl.SSLError as error:
            raise Unreachable(502, f"the TLS handshake with the service failed ({error.reason})") from None
        except OSError as error:
            cause = (
                os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or "no address answers"
            )
            raise Unreachable(502, f"cannot connect to the service: {cause}") from None
        return connection

    def _new(self) -> ServiceConnection:
        connection = ServiceConnection(self._limits.max_header_size)
        connection.on_close = self._forget
        return connection

    def _forget(self, connection: ServiceConnection) -> None:
        self._idle.pop(connection, None)

    def close(self) -> None:
        self._closed = True
        while self._idle:
            self._idle.popitem()[0].abort()
