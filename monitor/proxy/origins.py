"""Who is on the other end of a connection, and the `X-Forwarded-*` headers that say so."""

from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address

from monitor.identity.sources import Origin
from monitor.wire.messages import FORWARDING, Request
from monitor.wire.server import ClientConnection

Network = IPv4Network | IPv6Network


@dataclass(frozen=True, slots=True)
class Client:
    origin: Origin
    address: bytes
    scheme: bytes
    is_proxy: bool
    """Whether --trusted-proxies names it."""
    lines: bytes

    @classmethod
    def of(cls, connection: ClientConnection, trusted: Sequence[Network]) -> "Client":
        info = connection.transport.get_extra_info
        peer = info("peername")
        address = ip_address(peer[0].partition("%")[0] if isinstance(peer, tuple) else "0.0.0.0")
        if isinstance(address, IPv6Address) and address.ipv4_mapped:
            address = address.ipv4_mapped
        is_proxy = any(address in network for network in trusted)
        text, scheme = str(address).encode(), b"https" if info("sslcontext") else b"http"
        origin = Origin(may_vouch=is_proxy or not trusted, certificate=info("peercert"))
        return cls(
            origin,
            text,
            scheme,
            is_proxy,
            b"X-Forwarded-For: %b\r\nX-Forwarded-Proto: %b\r\n" % (text, scheme),
        )

    def forwarding(self, request: Request) -> bytes:
        """The lines for the request and its probes. What the request said itself is kept only from a trusted proxy."""
        steering = request.steering
        lines, host = self.lines, steering.get(b"host")
        if not steering.keys().isdisjoint(FORWARDING):
            request.drop(FORWARDING)
            if self.is_proxy:
                earlier, scheme = steering.get(b"x-forwarded-for"), steering.get(b"x-forwarded-proto", self.scheme)
                host = steering.get(b"x-forwarded-host", host)
                chain = b"%b, %b" % (earlier, self.address) if earlier else self.address
                lines = b"X-Forwarded-For: %b\r\nX-Forwarded-Proto: %b\r\n" % (chain, scheme)
        return b"%bX-Forwarded-Host: %b\r\n" % (lines, host) if host else lines
