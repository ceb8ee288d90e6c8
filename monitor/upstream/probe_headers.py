"""The headers that a probe carries: the caller's credentials, the contract's own, and nothing conditional."""

import re
from collections.abc import Mapping

from monitor import __version__
from monitor.language.resource import Resource
from monitor.model.contract import ENVIRONMENT_REFERENCE, Contract
from monitor.wire.messages import Field, header_lines

_ALWAYS_FORWARDED = ("authorization", "cookie", "host", "traceparent", "tracestate")
_DEFAULTS = {
    b"accept": (b"Accept", b"application/json, */*;q=0.8"),
    b"cache-control": (b"Cache-Control", b"no-cache"),
    b"pragma": (b"Pragma", b"no-cache"),
    b"user-agent": (b"User-Agent", f"contract-monitor/{__version__}".encode()),
}
_GRANTS_NOTHING = re.compile(r"accept(-\w+)?|user-agent|cache-control|pragma|content-type|host", re.IGNORECASE)


class MissingVariable(Exception):
    pass


class ProbeHeaders:
    def __init__(self, contract: Contract, authority: str, environment: Mapping[str, str]) -> None:
        """Raises MissingVariable."""
        self._environment = environment
        self._contract = contract
        self.secrets: list[str] = []
        """The values that came from the environment or may grant access."""
        self.has_own_credentials = False
        self._own = self._fields(contract.probes.headers)
        self._by_resource = {r: self._own | self._fields(r.headers) for r in contract.resources.values() if r.headers}
        self._defaults = {b"host": (b"Host", authority.encode()), **_DEFAULTS}
        self._forwarded = {name.lower().encode() for name in (*_ALWAYS_FORWARDED, *contract.probes.forward_headers)}

    def _fields(self, headers: tuple[tuple[str, str], ...]) -> dict[bytes, Field]:
        fields = {}
        for name, written in headers:
            value = ENVIRONMENT_REFERENCE.sub(self._substitute, written)
            if not _GRANTS_NOTHING.fullmatch(name):
                self.has_own_credentials = True
                self.secrets.append(value)
            fields[name.lower().encode()] = name.encode(), value.encode(errors="surrogateescape")
        return fields

    def _substitute(self, reference: re.Match[str]) -> str:
        # A secret mounted from a file often ends in a line break.
        value = self._environment.get(reference[1], "").strip()
        if not value or "\n" in value or "\r" in value:
            problem = "holds a line break" if value else "is not set"
            raise MissingVariable(f"{self._contract.place.file}: the environment variable {reference[1]} {problem}")
        return value

    def for_caller(self, fields: list[Field], forwarding: bytes) -> "CallerHeaders":
        return CallerHeaders(self, [field for field in fields if field[0].lower() in self._forwarded], forwarding)

    def lines(self, resource: Resource | None, forwarded: list[Field], forwarding: bytes) -> bytes:
        own = self._by_resource[resource] if resource else self._own
        theirs = [field for field in forwarded if field[0].lower() not in own]
        given = own.keys() | {name.lower() for name, _ in theirs}
        defaults = [field for name, field in self._defaults.items() if name not in given]
        return header_lines([*theirs, *own.values(), *defaults]) + forwarding + b"\r\n"


class CallerHeaders:
    """For the probes of one exchange. It lives no longer than that, so no caller's cookie reaches another's probe."""

    __slots__ = ("_common", "_forwarded", "_forwarding", "_source")

    def __init__(self, source: ProbeHeaders, forwarded: list[Field], forwarding: bytes) -> None:
        self._source = source
        self._forwarded = forwarded
        self._forwarding = forwarding
        self._common = b""

    def lines(self, resource: Resource) -> bytes:
        if resource.headers:
            return self._source.lines(resource, self._forwarded, self._forwarding)
        if not self._common:
            self._common = self._source.lines(None, self._forwarded, self._forwarding)
        return self._common
