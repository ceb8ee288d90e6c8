"""Identities that someone else has verified: a gateway, or the TLS handshake."""

import base64
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from monitor.engine.messages.exchange import NOBODY, Caller
from monitor.identity.claims import roles_in
from monitor.language.unknown import Unknown
from monitor.model.contract import Actors, TokenActors
from monitor.wire.messages import Field


class IdentityError(Exception):
    """The contract's `actors` cannot work as configured."""


@dataclass(frozen=True, slots=True)
class Origin:
    """What is known of the connection that a request came on."""

    may_vouch: bool = True
    """Whether the peer is trusted to name the caller in a header."""
    certificate: Mapping[str, Any] | None = None
    """As verified in the handshake."""


class Identity(Protocol):
    """Tells who sent a request, from its headers and its connection."""

    async def identify(self, fields: list[Field], origin: Origin) -> Caller | Unknown: ...


def sole_value(fields: list[Field], name: bytes) -> str | None:
    """A repeated header counts as absent: a gateway that appends has let the client's own value through."""
    values = [value for field, value in fields if field.lower() == name]
    return values[0].decode(errors="replace").strip() if len(values) == 1 else None


class HeaderIdentity:
    """Roles from a header that a trusted gateway sets."""

    def __init__(self, header: str) -> None:
        self._header = header.lower().encode()

    async def identify(self, fields: list[Field], origin: Origin) -> Caller:
        value = sole_value(fields, self._header) if origin.may_vouch else None
        return caller_with_roles(value or "")


def caller_with_roles(header: str) -> Caller:
    roles = [role.strip() for role in header.split(",")]
    return Caller(tuple(filter(None, roles)))


def unverified_caller(authorization: str, actors: Actors | None = None) -> Caller:
    """What a bearer token says of itself. It serves `test` and `mock` to tell tenants apart, and protects nothing."""
    try:
        claims = json.loads(base64.urlsafe_b64decode(authorization.split(".")[1] + "=="))
    except (IndexError, ValueError, RecursionError):
        return Caller()
    if not isinstance(claims, dict):
        return Caller()
    return Caller(roles_in(claims, actors.claim) if isinstance(actors, TokenActors) else (), claims)


class CertificateIdentity:
    """Roles from one field of the client's certificate."""

    def __init__(self, field: str) -> None:
        self._field = field

    async def identify(self, fields: list[Field], origin: Origin) -> Caller:
        if not origin.certificate:
            return NOBODY
        pairs = [pair for part in origin.certificate.get("subject", ()) for pair in part]
        pairs += origin.certificate.get("subjectAltName", ())
        kinds = {"cn": "commonName", "ou": "organizationalUnitName", "dns": "DNS", "uri": "URI"}
        names = {short: [value for kind, value in pairs if kind == long] for short, long in kinds.items()}
        return Caller(tuple(names[self._field]), {**names, "cn": next(iter(names["cn"]), None)})
