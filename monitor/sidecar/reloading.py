"""Put changed contracts in force without a restart. Until new ones load, the last good ones stay."""

import asyncio
import contextlib
import hashlib
import time
from functools import lru_cache
from pathlib import Path

from monitor.formats import load_contracts
from monitor.model.diagnostics import ContractError, Severity
from monitor.proxy.catalog import Catalog
from monitor.proxy.driver import Services
from monitor.proxy.handler import Proxy
from monitor.sidecar.assembly import enforce, prepare
from monitor.sidecar.following import begin_following
from monitor.sidecar.options import Options, StartupError
from monitor.sidecar.recording import run_of

POLL_EVERY = 0.5
LARGE_FILE, SETTLES_AFTER = 100_000, 2.0


def fingerprint(paths: list[str]) -> bytes:
    """Of the content: a ConfigMap changes by swapping a symlink, and times say nothing about that."""
    digest = hashlib.blake2b()
    for path in map(Path, paths):
        with contextlib.suppress(OSError):
            if path.is_file():  # a pipe was read once, and has nothing more to give
                digest.update(_digest_of(path))
        digest.update(b"\0")
    return digest.digest()


def _digest_of(path: Path) -> bytes:
    """A large file is read again only if it may have changed. Times are coarse, so a young one always may."""
    status = path.stat()
    version = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    is_settled = status.st_size > LARGE_FILE and time.time() - status.st_ctime > SETTLES_AFTER
    return _cached_digest(path, version) if is_settled else _cached_digest.__wrapped__(path, version)


@lru_cache(maxsize=64)
def _cached_digest(path: Path, version: object) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "blake2b").digest()


class Reloader:
    def __init__(self, proxy: Proxy, options: Options, services: Services, loaded: bytes) -> None:
        """`loaded` is the fingerprint of the files, taken before they were read."""
        self.errors: list[str] = []
        """Why the files as they are now are not in force."""
        self._proxy = proxy
        self._options = options
        self._services = services
        self._telemetry = telemetry = services.telemetry
        self._tried = fingerprint(self._files) if loaded == fingerprint(list(options.contracts)) else loaded
        self._reloads = 0
        self._asked = asyncio.Event()
        telemetry.metrics.callbacks |= {
            "contract_last_reload_successful": (
                "Whether the contract files are those in force",
                lambda: not self.errors,
            ),
            "contract_reloads_total": ("Successful reloads", lambda: self._reloads),
        }

    @property
    def _files(self) -> list[str]:
        catalogs = self._proxy.catalog, *self._proxy.catalog.partners.values()
        linked = (str(path) for catalog in catalogs for contract in catalog.contracts for path in contract.files)
        return [*self._options.contracts, *linked]

    def ask(self) -> None:
        self._asked.set()

    async def reload_now(self) -> None:
        """For whoever has written the files, and so knows that they are whole."""
        self._tried = fingerprint(self._files)
        await self._reload()

    async def run(self) -> None:
        seen = self._tried
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._asked.wait(), POLL_EVERY)
            previous, seen = seen, await asyncio.to_thread(fingerprint, self._files)
            # Half of a file that is still being written can be a valid contract, so a change must hold still.
            if self._asked.is_set() or self._tried != seen == previous:
                self._asked.clear()
                self._tried = seen
                files = self._files
                await self._reload()
                if files != self._files:
                    self._tried = seen = await asyncio.to_thread(fingerprint, self._files)

    def _load(self) -> Catalog:
        return prepare(
            load_contracts(self._options.contracts, self._options.max_contract_size),
            self._options,
            self._telemetry,
            self._proxy.catalog,
        )

    async def _reload(self) -> None:
        log = self._telemetry.log
        try:
            catalog = enforce(await asyncio.to_thread(self._load), self._options, self._telemetry)
            await begin_following(catalog, self._proxy.catalog, self._services, self._options.store is not None)
            self._proxy.catalog = catalog
        except ContractError as error:
            faults = (fault for fault in error.diagnostics if fault.severity is Severity.ERROR)
            self.errors = [f"{fault.place}: {fault.message}; {fault.hint}" for fault in faults][:20]
        except StartupError as error:
            self.errors = [str(error)]
        except Exception as error:
            self._telemetry.fault(next(iter(self._proxy.catalog.contracts)).name, error)
            self.errors = ["the monitor failed while loading; see the `internal_error` log line"]
        else:
            self.errors = []
            self._reloads += 1
            if self._services.recorder:
                loaded = fingerprint(list(self._options.contracts))
                self._services.recorder.begin(run_of(self._options, loaded, is_reload=True))
            log.info("reloaded", contracts=[contract.name for contract in self._proxy.catalog.contracts])
        if self.errors:
            log.error("reload_failed", errors=self.errors, detail="the last good contracts stay in force")
