"""Everything that `run` can be told."""

import re
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network

from monitor.formats.source import MAX_BYTES
from monitor.model.checks import Policy
from monitor.store.interface import StoreLimits
from monitor.upstream.address import Upstream
from monitor.upstream.rate_limit import ProbeLimits
from monitor.wire.limits import Limits


class StartupError(Exception):
    """The monitor cannot start as asked. The message is one line that says why."""


@dataclass(frozen=True)
class Address:
    """Where to listen. An empty host means every interface, by IPv4 and IPv6."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Raises ValueError."""
        match = re.fullmatch(r"(?:(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]*)):)?([0-9]{1,5})", text)
        if match is None or int(match[3]) > 65535:
            raise ValueError("write it as HOST:PORT, such as 127.0.0.1:8080")
        return cls(match[1] or match[2] or ("" if text.startswith(":") else "127.0.0.1"), int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host or '0.0.0.0'}:{self.port}"


@dataclass(frozen=True)
class TlsOptions:
    tls_cert: str | None = None
    tls_key: str | None = None
    tls_client_ca: str | None = None
    upstream_ca: str | None = None
    upstream_cert: str | None = None
    upstream_key: str | None = None
    upstream_server_name: str | None = None


@dataclass(frozen=True)
class Partner:
    name: str
    listen: Address
    upstream: Upstream


@dataclass(frozen=True)
class Options:
    contracts: tuple[str, ...]
    upstream: Upstream
    listen: Address = Address("127.0.0.1", 8080)
    admin: Address = Address("127.0.0.1", 9464)
    policy: Policy = field(default_factory=Policy)
    max_contract_size: int = MAX_BYTES
    fail_closed: bool = False
    sample: float = 1.0
    probe_share: float | None = None
    mask: tuple[str, ...] = ()
    unmask: tuple[str, ...] = ()
    probe_upstream: Upstream | None = None
    clock_skew: float = 0.25
    store: str | None = None
    rewrite_host: bool = False
    trusted_proxies: tuple[IPv4Network | IPv6Network, ...] = ()
    drain_delay: float = 0.0
    drain_timeout: float = 20.0
    admin_token: str | None = field(default=None, repr=False)
    otlp_endpoint: str | None = None
    record: str | None = None
    record_limit: int = 1_000_000_000
    limits: Limits = field(default_factory=Limits)
    probe_limits: ProbeLimits = field(default_factory=ProbeLimits)
    store_limits: StoreLimits = field(default_factory=StoreLimits)
    tls: TlsOptions = field(default_factory=TlsOptions)
    partners: tuple[Partner, ...] = ()
