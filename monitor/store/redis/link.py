"""The connection to Redis. After a failure every call fails at once, until Redis is back."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from redis import exceptions
from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from monitor.store.encoding import FORMAT
from monitor.store.interface import StoreError, StoreUnavailable

_TIMEOUT = 0.5
_RETRY_EVERY = 0.25
_POOL_SIZE = 32


class Link:
    def __init__(self, url: str) -> None:
        self.is_up = False
        self.on_return: list[Callable[[], Awaitable[None]]] = []
        self._missed_writes = False
        self._reviving: asyncio.Task[None] | None = None
        try:
            parts = urlsplit(url)
            options = dict(parse_qsl(parts.query))
            self._prefix = options.pop("prefix", "contract-monitor") + ":"
            pool: BlockingConnectionPool = BlockingConnectionPool.from_url(
                parts._replace(query=urlencode(options)).geturl(),
                max_connections=_POOL_SIZE,
                timeout=_TIMEOUT,
                socket_timeout=_TIMEOUT,
                socket_connect_timeout=_TIMEOUT,
                retry=Retry(NoBackoff(), 0),
                decode_responses=True,
            )
            pool.make_connection()  # type: ignore[no-untyped-call]
        except (ValueError, TypeError, exceptions.RedisError):
            # The URL may hold a password, and so may the error.
            raise StoreError("the Redis URL is not valid; write it as redis://host:6379/0") from None
        self._redis = Redis.from_pool(pool)
        self._script = self._redis.register_script(files(__package__).joinpath("store.lua").read_text("utf-8"))

    async def open(self) -> None:
        """A Redis that cannot be reached is no reason not to start; one that refuses us, or is newer, is."""
        try:
            await self._greet()
        except (exceptions.AuthenticationError, exceptions.NoPermissionError):
            await self._redis.aclose()
            raise StoreError("Redis refused the credentials in --store") from None
        except StoreError:
            await self._redis.aclose()
            raise
        except (exceptions.RedisError, OSError):
            self._went_down()

    async def _greet(self) -> None:
        version = await self._call("greet", {"format": FORMAT, "missed_writes": self._missed_writes})
        if not str(version).isdigit():
            raise StoreError(f"the Redis key {self._prefix}format is damaged. Nothing was changed")
        if int(version) > FORMAT:
            raise StoreError(
                f"Redis holds format {version}, and this release reads up to {FORMAT}. Nothing was changed"
            )
        self.is_up, self._missed_writes = True, False

    async def _call(self, command: str, arguments: dict[str, object]) -> Any:
        return await self._script(args=[self._prefix, command, json.dumps(arguments)])

    async def call(self, command: str, **arguments: object) -> Any:
        """Run one command of `store.lua`. Raises StoreUnavailable."""
        if self.is_up:
            try:
                return await self._call(command, arguments)
            except (exceptions.RedisError, OSError):
                self._went_down()
        self._missed_writes = self._missed_writes or command in ("enter", "take", "unsettle")
        raise StoreUnavailable

    def _went_down(self) -> None:
        self.is_up = False
        if self._reviving is None or self._reviving.done():
            self._reviving = asyncio.create_task(self._revive())

    async def _revive(self) -> None:
        while not self.is_up:
            await asyncio.sleep(_RETRY_EVERY)
            try:
                await self._redis.connection_pool.disconnect(inuse_connections=False)
                await self._greet()
                for catch_up in self.on_return:
                    await catch_up()
            except (exceptions.RedisError, OSError, StoreError, StoreUnavailable):
                self.is_up = False

    async def close(self) -> None:
        if self._reviving:
            self._reviving.cancel()
        await self._redis.aclose()
