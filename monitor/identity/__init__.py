"""Tell who calls: from a trusted header, a verified token or a client certificate."""

from monitor.identity.sources import CertificateIdentity, HeaderIdentity, Identity, IdentityError
from monitor.model.contract import Actors, CertificateActors, Contract, HeaderActors
from monitor.telemetry import Telemetry


def identity_for(contract: Contract, telemetry: Telemetry, clock_skew: float) -> Identity | None:
    """Raises IdentityError."""
    actors = contract.actors
    if actors is None:
        return None
    if isinstance(actors, HeaderActors):
        return HeaderIdentity(actors.header)
    if isinstance(actors, CertificateActors):
        return CertificateIdentity(actors.field)
    try:
        from monitor.identity.tokens import TokenIdentity
    except ModuleNotFoundError:
        raise IdentityError("`actors.jwt` needs the `jwt` extra: install contract-monitor[jwt]") from None
    return TokenIdentity(actors, telemetry, clock_skew)


def source_name(actors: Actors) -> str:
    """Under which a recording keeps who the caller was."""
    if isinstance(actors, HeaderActors):
        return f"header {actors.header.lower()}"
    return f"certificate {actors.field}" if isinstance(actors, CertificateActors) else f"jwt {actors.claim}"
