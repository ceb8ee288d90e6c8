"""From contracts and options to a catalog."""

import os
from dataclasses import replace

from monitor.engine.evidence.masking import Masker
from monitor.engine.settings import Settings
from monitor.identity import identity_for
from monitor.identity.sources import Identity, IdentityError
from monitor.model.checks import Mode
from monitor.model.contract import CertificateActors, Contract
from monitor.model.derivation import derive
from monitor.model.waiting import long_holds
from monitor.proxy.catalog import Catalog, Enforced
from monitor.sidecar.options import Options, StartupError
from monitor.telemetry import Telemetry
from monitor.upstream.probe_headers import MissingVariable, ProbeHeaders


def prepare(
    contracts: list[Contract], options: Options, telemetry: Telemetry, previous: Catalog | None = None
) -> Catalog:
    """The part that can fail or take long. It changes nothing, so it may run in a thread. Raises StartupError."""
    if not options.partners and len({contract.partner for contract in contracts}) == 1 and contracts[0].partner:
        contracts = [replace(contract, partner="") for contract in contracts]  # the partner is the service here
    # An identity that is kept keeps its keys, whether or not their source is up just now.
    identities = {contract.actors: each.identity for contract, each in previous.contracts.items()} if previous else {}
    enforced = [_enforced(contract, options, telemetry, identities.get(contract.actors)) for contract in contracts]
    for each in enforced:
        _ = each.derived.checks
    names = ("", *(partner.name for partner in options.partners))
    own, *others = ([each for each in enforced if each.derived.contract.partner == name] for name in names)
    return Catalog(own, dict(zip(names[1:], map(Catalog, others), strict=True)))


def enforce(catalog: Catalog, options: Options, telemetry: Telemetry) -> Catalog:
    enforced = [each for part in (catalog, *catalog.partners.values()) for each in part.contracts.values()]
    telemetry.metrics.declare([(each.derived, each.metrics) for each in enforced])
    _warn(catalog, options, telemetry)
    return catalog


def _enforced(contract: Contract, options: Options, telemetry: Telemetry, identity: Identity | None) -> Enforced:
    if isinstance(contract.actors, CertificateActors) and not options.tls.tls_client_ca:
        raise StartupError(f"{contract.place.file}: `actors.certificate` needs --tls-cert and --tls-client-ca")
    upstreams = {"": options.upstream} | {partner.name: partner.upstream for partner in options.partners}
    if (upstream := upstreams.get(contract.partner)) is None:
        raise StartupError(f"{contract.place.file} describes a partner: add --partner {contract.partner} LISTEN URL")
    masker = Masker(options.mask, options.unmask)
    try:
        probed = upstream if contract.partner else options.probe_upstream or upstream
        headers = ProbeHeaders(contract, probed.authority, os.environ, masker, forwards_host=not options.rewrite_host)
        identity = identity or identity_for(contract, telemetry, options.clock_skew)
    except (MissingVariable, IdentityError) as error:
        raise StartupError(str(error)) from None
    settings = Settings(
        masker=masker.knowing(headers.secrets),
        clock_skew=options.clock_skew,
        fail_closed=options.fail_closed,
        upstream_prefix=upstream.prefix,
        partners=frozenset(upstreams) - {""},
        sees_every_write=options.store is not None,
    )
    return Enforced(derive(contract, options.policy), settings, headers, identity, telemetry.metrics.of(contract.name))


def _warn(catalog: Catalog, options: Options, telemetry: Telemetry) -> None:
    log = telemetry.log
    for contract, enforced in catalog.contracts.items():
        for warning in (*contract.warnings, *long_holds(enforced.derived, options.store_limits.queue_timeout)):
            log.warning(
                "contract_warning",
                contract=contract.name,
                at=str(warning.place),
                code=warning.code,
                detail=warning.message,
            )
        if options.store is None and any(t.deadlines for s, t in catalog.timelines.items() if s.contract is contract):
            detail = "deadlines are kept in memory, so a restart forgets them; give --store a path or a Redis URL"
            log.warning("deadlines_in_memory", contract=contract.name, detail=detail)
        named = {call.partner for rule in contract.rules() if rule.calls for call in rule.calls.calls}
        for name in sorted(named - catalog.partners.keys()):
            detail = f"calls to `{name}` cannot be checked without --partner {name} LISTEN URL"
            log.warning(
                "contract_warning", contract=contract.name, at=str(contract.place), code="no-partner", detail=detail
            )
        is_sampled = options.sample < 1 or options.probe_share is not None
        if is_sampled and any(endpoint.mode > Mode.FLAG for endpoint in enforced.derived.endpoints):
            log.info(
                "not_sampled",
                contract=contract.name,
                detail="--sample and --probe-share leave operations that can block alone",
            )
