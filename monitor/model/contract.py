"""A loaded contract. Every input format ends here."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from monitor.language.expression import Expression
from monitor.language.paths import Parts, PathTemplate
from monitor.language.resource import Resource
from monitor.language.values import Value
from monitor.model.checks import Mode
from monitor.model.diagnostics import Diagnostic, Place
from monitor.model.interface import Coverage, SchemaSettings
from monitor.model.machine import KeySource, Machine
from monitor.model.rules import Rule

HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
ENVIRONMENT_REFERENCE = re.compile(r"\$\{env\.(\w+)\}")
REFUSAL_REFERENCE = re.compile(r"\$\{(detail|kind|status|id)\}")


@dataclass(frozen=True)
class ProbeSettings:
    """The contract's `probes`: how long a probe may take, and which headers it carries."""

    timeout: float = 1.0
    headers: tuple[tuple[str, str], ...] = ()
    """Values may still hold `${env.NAME}`."""
    forward_headers: tuple[str, ...] = ()
    as_caller: bool = True
    """Whether probes carry the caller's credentials."""


@dataclass(frozen=True)
class RefusalShape:
    """The contract's `refusal`: how the monitor words a rejection for clients that expect the service's own errors."""

    body: Value
    """Text, or data to send as JSON. With None, the usual body stays."""
    headers: tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class HeaderActors:
    """Callers state their roles in a header, which a gateway vouches for."""

    header: str


@dataclass(frozen=True)
class TokenActors:
    """Callers' roles come from a claim of a verified JSON Web Token."""

    issuer: str
    audiences: tuple[str, ...]
    algorithms: tuple[str, ...]
    claim: str
    jwks_url: str | None
    key_file: str | None
    audience_claim: str = "aud"
    leeway: float | None = None
    """Seconds for which a token is still good after it expires. None if the contract does not say."""


@dataclass(frozen=True)
class CertificateActors:
    """Callers' roles come from a field of their TLS client certificate."""

    field: str


Actors = HeaderActors | TokenActors | CertificateActors


@dataclass(eq=False)
class Contract:
    """What one file promises of one service, whichever format it was written in."""

    name: str
    place: Place
    base_path: str = ""
    mode: Mode | None = None
    exact_paths: bool = False
    """Whether `%2F` is always data, and doubled and trailing slashes count."""
    succeeds: Expression | None = None
    """For the rules that have none of their own."""
    may_refuse: frozenset[int] = frozenset()
    """For every rule, besides its own."""
    idempotency_key: Expression | None = None
    """For the rules that have none of their own."""
    refusal: RefusalShape | None = None
    scope: tuple[KeySource, ...] = ()
    """What tells tenants apart, whose instances may have the same paths."""
    requirements: dict[str, str] = field(default_factory=dict)
    actors: Actors | None = None
    probes: ProbeSettings = field(default_factory=ProbeSettings)
    resources: dict[str, Resource] = field(default_factory=dict)
    """The declared ones, and those that `GET(/path)` implies."""
    machines: list[Machine] = field(default_factory=list)
    operations: list[Rule] = field(default_factory=list)
    interfaces: list[Rule] = field(default_factory=list)
    """Operations as OpenAPI or WADL describe them. They promise the shape of messages, and nothing of the state."""
    partner: str = ""
    """It describes this partner of the service, and not the service itself."""
    openapi: Path | None = None
    title: str = ""
    """That of the OpenAPI file."""
    key_headers: tuple[str, ...] = ()
    """The headers in which that file says that API keys travel."""
    coverage: Coverage | None = None
    schemas: SchemaSettings = field(default_factory=SchemaSettings)
    files: list[Path] = field(default_factory=list)
    """Every file that it was read from."""
    declarations: dict[tuple[str, str], Place] = field(default_factory=dict)
    """Where each requirement and resource is declared."""
    warnings: list[Diagnostic] = field(default_factory=list)

    @property
    def memory_names(self) -> dict[str, str]:
        """By slot, how an expression writes each remembered variable and state."""
        names = {machine.slot(name): name for machine in self.machines for name in machine.memory}
        states = ((machine, state) for machine in self.machines for state in machine.states if state.remembered)
        return names | {machine.slot(state): f"in_state({state.name})" for machine, state in states}

    @property
    def scope_needs_caller(self) -> bool:
        return any(source.kind == "claim" for source in self.scope)

    def path_shape(self, template: PathTemplate) -> tuple[Parts, ...]:
        """Equal for templates that match the same paths of this service."""
        return template.exact_shape if self.exact_paths else template.shape

    def rules(self) -> Iterator[Rule]:
        for machine in self.machines:
            yield from machine.transitions
        yield from self.operations
