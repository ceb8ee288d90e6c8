"""The headers that a probe carries: the caller's credentials, the contract's own, and nothing conditional."""

import re
from collections.abc import Hashable, Mapping
from hashlib import blake2b

from monitor import __version__
from monitor.engine.evidence.masking import Masker
from monitor.language.resource import Resource
from monitor.model.contract import ENVIRONMENT_REFERENCE, Contract
from monitor.upstream.credentials import CredentialKind, CredentialUse
from monitor.wire.messages import Field, header_lines

MAX_KINDS = 64
_CREDENTIALS = (b"authorization", b"cookie")
_TRACING = (b"traceparent", b"tracestate")
_DEFAULTS = {
    b"accept": (b"Accept", b"application/json, */*;q=0.8"),
    b"cache-control": (b"Cache-Control", b"no-cache"),
    b"pragma": (b"Pragma", b"no-cache"),
    b"user-agent": (b"User-Agent", f"contract-monitor/{__version__}".encode()),
}
_GRANTS_NOTHING = re.compile(r"accept(-\w+)?|user-agent|cache-control|pragma|content-type|host", re.IGNORECASE)


class MissingVariable(Exception):
    """A header needs an environment variable that is not usable."""


class ProbeHeaders:
    """Which headers the probes of one contract carry."""

    def __init__(
        self,
        contract: Contract,
        authority: str,
        environment: Mapping[str, str],
        masker: Masker,
        forwards_host: bool = True,
    ) -> None:
        """The masker tells which forwarded headers are credentials. Raises MissingVariable."""
        self._environment = environment
        self._contract = contract
        self.secrets: list[str] = []
        """The values that came from the environment or may grant access."""
        self.has_own_credentials = False
        self._own = self._fields(contract.probes.headers)
        self._by_resource = {r: self._own | self._fields(r.headers) for r in contract.resources.values() if r.headers}
        self._defaults = {b"host": (b"Host", authority.encode()), **_DEFAULTS}
        listed = {name.lower().encode() for name in contract.probes.forward_headers}
        listed |= {source.name.lower().encode() for source in contract.scope if source.kind == "header"} - {b"host"}
        credentials = {*_CREDENTIALS, *(name for name in listed if masker.is_secret_parameter(name.decode()))}
        self._other = {*_TRACING, *listed} - credentials
        if forwards_host:
            self._other.add(b"host")
        self._credentials = credentials - self._own.keys() if contract.probes.as_caller else set()
        self._our_lines: dict[tuple[Resource | None, frozenset[bytes]], bytes] = {}
        """By the names of the forwarded headers, which replace defaults."""
        self._kinds: dict[tuple[bytes, ...], CredentialKind] = {}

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
        credentials, other = [], []
        for field in fields:
            name = field[0].lower()
            if name in self._credentials:
                credentials.append(field)
            elif name in self._other:
                other.append(field)
        kind = self._kind_of(credentials) if credentials else None
        if kind and kind.is_spent_by_probes and self.has_own_credentials:
            credentials, kind = [], None
        return CallerHeaders(self, other, credentials, forwarding, CredentialUse(kind) if kind else None)

    def _kind_of(self, credentials: list[Field]) -> CredentialKind:
        key = tuple(sorted({_name_and_scheme(field) for field in credentials}))
        if key not in self._kinds and len(self._kinds) >= MAX_KINDS:
            # Made-up schemes must not push out what has been learned of the real ones.
            self._kinds = {each: kind for each, kind in self._kinds.items() if kind != CredentialKind()}
        if len(self._kinds) >= MAX_KINDS:
            return self._kinds.get(key) or CredentialKind()
        return self._kinds.setdefault(key, CredentialKind())

    def lines(self, resource: Resource | None, forwarded: list[Field], forwarding: bytes) -> bytes:
        own = self._by_resource[resource] if resource else self._own
        theirs = [field for field in forwarded if field[0].lower() not in own] if own else forwarded
        given = frozenset([name.lower() for name, _ in theirs])
        ours = self._our_lines.get((resource, given))
        if ours is None:
            defaults = [field for name, field in self._defaults.items() if name not in given and name not in own]
            ours = self._our_lines[resource, given] = header_lines([*own.values(), *defaults])
        return header_lines(theirs) + ours + forwarding + b"\r\n"


def _name_and_scheme(field: Field) -> bytes:
    name = field[0].lower()
    scheme, has_more, _ = field[1].partition(b" ")
    return name + b" " + scheme[:32].lower() if name == b"authorization" and has_more else name


class CallerHeaders:
    """For the probes of one exchange. It lives no longer than that, so no caller's cookie reaches another's probe."""

    __slots__ = ("_common", "_credentials", "_forwarded", "_forwarding", "_source", "caller_pays", "credential_use")

    def __init__(
        self,
        source: ProbeHeaders,
        other: list[Field],
        credentials: list[Field],
        forwarding: bytes,
        credential_use: CredentialUse | None,
    ) -> None:
        self.credential_use = credential_use
        """None if the probes carry no credentials of the caller's."""
        self.caller_pays = not source.has_own_credentials
        """Whether the service counts the probes against the caller."""
        self._source = source
        self._credentials = credentials
        self._forwarded = other + credentials
        self._forwarding = forwarding
        self._common = b""

    @property
    def payer(self) -> Hashable:
        """Whose quota the probes use: the monitor's, that of the caller's credentials, or that of its address."""
        if not self.caller_pays:
            return self._source
        sent = {name.lower(): value for name, value in self._credentials}
        if len(sent) > 1:
            sent.pop(b"cookie", None)  # cookies come and go, and the quota then goes with the other header
        return blake2b(repr(sorted(sent.items())).encode() if sent else self._forwarding, digest_size=16).digest()

    def lines(self, resource: Resource) -> bytes:
        if resource.headers:
            return self._source.lines(resource, self._forwarded, self._forwarding)
        if not self._common:
            self._common = self._source.lines(None, self._forwarded, self._forwarding)
        return self._common

    def identity(self, resource: Resource) -> bytes:
        """All of the lines that can make a difference to the answer."""
        untraced = [field for field in self._forwarded if field[0].lower() not in _TRACING]
        return self._source.lines(resource if resource.headers else None, untraced, self._forwarding)
