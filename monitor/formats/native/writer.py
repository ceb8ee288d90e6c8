"""Model to YAML."""

import re
from datetime import timedelta
from decimal import Decimal

import yaml

from monitor.formats.conversion import Conversion
from monitor.formats.documents import Document, Item, one_or_many, plain
from monitor.formats.native.machines import ANY
from monitor.formats.native.reader import FORMAT
from monitor.language.printer import show
from monitor.language.resource import ABSENT, Resource
from monitor.language.times import format_duration
from monitor.model.checks import Mode
from monitor.model.contract import Actors, CertificateActors, Contract, HeaderActors, ProbeSettings, RefusalShape
from monitor.model.interface import SchemaSettings
from monitor.model.machine import Machine, Property
from monitor.model.rules import Clause, Rule
from monitor.model.states import Region, State
from monitor.model.steps import Alternatives, Transition


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)

    def represent_text(self, text: str) -> yaml.Node:
        # YAML 1.2 reads these as numbers, though PyYAML would not quote them.
        if re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?|0o\d+", text):
            quote = "'"
        elif text.isprintable():
            quote = None
        else:
            quote = '"'
        return self.represent_scalar("tag:yaml.org,2002:str", str(text), quote)


_Dumper.add_representer(str, _Dumper.represent_text)
_Dumper.add_representer(
    Decimal, lambda dumper, number: dumper.represent_scalar("tag:yaml.org,2002:float", f"{number:f}")
)


def write_native(contract: Contract) -> Conversion:
    return write_document(document_of(contract))


def write_document(document: Document) -> Conversion:
    head: Document = {key: document[key] for key in ("format", "name", "mode") if key in document}
    sections: list[Document] = [head, *({key: value} for key, value in document.items() if key not in head)]
    return Conversion("\n".join(_dumped(section) for section in sections))


def _dumped(section: Document) -> str:
    return yaml.dump(plain(section), Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=110)


def one_line(value: Item) -> str:
    text: str = yaml.dump(
        value, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=True, width=10**9
    )
    return text.strip()


def losses_of(contract: Contract) -> list[str]:
    if contract.interfaces and not contract.openapi:
        return ["the parameters and statuses that the WADL declares"]
    return []


def document_of(contract: Contract) -> Document:
    """Paths are written whole, so it needs no `base_path`."""
    return _non_empty(
        format=int(FORMAT),
        name=contract.name,
        mode=_mode(contract.mode),
        paths="exact" if contract.exact_paths else None,
        partner=contract.partner,
        openapi=str(contract.openapi.absolute()) if contract.openapi else None,
        schemas=_schemas(contract.schemas) if contract.openapi else None,
        **_success(contract),
        refusal=_refusal(contract.refusal) if contract.refusal else None,
        requirements=_requirements(contract),
        actors=_actors(contract.actors) if contract.actors else None,
        scope=one_or_many({source.kind: source.name} for source in contract.scope),
        probes=_probes(contract.probes),
        resources={name: _resource(resource) for name, resource in contract.resources.items() if resource.declared},
        machines={machine.name: _machine(machine) for machine in contract.machines},
        operations=[*map(_rule, contract.operations), *_unconditioned_methods(contract)],
        properties=[_property(machine, stated) for machine in contract.machines for stated in machine.properties],
    )


def _schemas(settings: SchemaSettings) -> Document:
    return _non_empty(
        statuses="exact" if settings.exact_statuses else None,
        read_only="allow" if settings.allows_read_only else None,
        mode=_mode(settings.mode),
        accept=[deviation.as_written() for deviation in settings.accepted],
    )


def _success(owner: Contract | Rule) -> Document:
    return _non_empty(
        succeeds=str(owner.succeeds) if owner.succeeds else None,
        may_refuse=one_or_many(sorted(owner.may_refuse)),
        idempotency_key=str(owner.idempotency_key) if owner.idempotency_key else None,
    )


def _refusal(shape: RefusalShape) -> Document:
    headers = _non_empty(headers=dict(shape.headers))
    return headers if shape.body is None else {**headers, "body": shape.body}


def _probes(probes: ProbeSettings) -> Document:
    settings = _non_empty(
        timeout=_duration(probes.timeout) if probes.timeout != ProbeSettings.timeout else None,
        headers=dict(probes.headers),
        forward_headers=list(probes.forward_headers),
    )
    if not probes.as_caller:
        settings["as_caller"] = False
    return settings


def _unconditioned_methods(contract: Contract) -> list[Item]:
    """The methods of a WADL file that have no conditions."""
    routes = {rule.route for rule in contract.rules()}
    plain_methods = {
        str(r.route): r.name for r in contract.interfaces if not contract.openapi and r.route not in routes
    }
    return [{"name": name, "request": route, "mode": "off"} for route, name in plain_methods.items()]


def _non_empty(**entries: Item) -> Document:
    return {key: value for key, value in entries.items() if value}


def _mode(mode: Mode | None) -> str | None:
    return None if mode is None else str(mode)


def _duration(seconds: float | None) -> str | None:
    return None if seconds is None else format_duration(timedelta(seconds=seconds))


def _requirements(contract: Contract) -> dict[str, str]:
    """Once a file describes any requirement, it must list all that it uses."""
    if not contract.requirements:
        return {}
    used = (name for rule in contract.rules() for name in rule.named_requirements)
    return contract.requirements | {name: name for name in used if name not in contract.requirements}


def _actors(actors: Actors) -> Document:
    if isinstance(actors, HeaderActors):
        return {"header": actors.header}
    if isinstance(actors, CertificateActors):
        return {"certificate": actors.field}
    keys = _non_empty(jwks_url=actors.jwks_url, key_file=actors.key_file, issuer=actors.issuer, claim=actors.claim)
    if actors.audience_claim != "aud":
        keys["audience_claim"] = actors.audience_claim
    if actors.leeway is not None:
        keys["leeway"] = _duration(actors.leeway)
    return {"jwt": keys | {"audience": one_or_many(actors.audiences), "algorithms": one_or_many(actors.algorithms)}}


def _resource(resource: Resource) -> Item:
    details = _non_empty(
        method=resource.method != "GET" and resource.method,
        headers=dict(resource.headers),
        select=".".join(resource.select),
    )
    if resource.absent != ABSENT:
        details["absent"] = sorted(resource.absent)
    return {"path": str(resource.template), **details} if details else str(resource.template)


def _machine(machine: Machine) -> Document:
    memory: Document = {}
    if machine.remembers:  # even an empty `memory` says that states may be remembered
        memory["memory"] = {name: str(value) for name, value in machine.memory.items()}
    return memory | _non_empty(
        key={machine.key_source.kind: machine.key_source.name} if machine.key_source else one_or_many(machine.key),
        states=_region(machine.top),
        transitions=[_rule(transition) for transition in machine.transitions],
        always=_clauses(machine.always),
        links=machine.links,
    )


def _property(machine: Machine, stated: Property) -> Document:
    claim = {stated.kind.value: show(stated.outcome or stated.condition)}
    when = show(stated.condition) if stated.outcome else None
    return _non_empty(name=stated.name, machine=machine.name, when=when, **claim, within=_duration(stated.within))


def _region(region: Region) -> Document:
    return {state.label: _state(state) for state in region.states}


def _state(state: State) -> Item:
    details = _non_empty(
        initial=state.region.initial is state, final=state.final, since=str(state.since) if state.since else None
    )
    if len(state.regions) == 1 and not state.regions[0].name:
        details["states"] = _region(state.regions[0])
    elif state.regions:
        details["regions"] = {r.name or f"region_{n}": _region(r) for n, r in enumerate(state.regions, 1)}
    if not state.has_invariant:
        return details or None
    return {"invariant": str(state.invariant), **details} if details else str(state.invariant)


def _clauses(clauses: tuple[Clause, ...]) -> Item:
    def written(clause: Clause) -> Item:
        details = _non_empty(requirement=one_or_many(clause.requirements), mode=_mode(clause.mode))
        details |= _non_empty(otherwise=clause.otherwise, sample=clause.sample < 1 and clause.sample)
        return {"check": str(clause.expression), **details} if details else str(clause.expression)

    return one_or_many(map(written, clauses))


def _ends(alternatives: Alternatives) -> Item:
    return one_or_many(g[0].name if len(g) == 1 else {"all": [state.name for state in g]} for g in alternatives)


def _rule(rule: Rule) -> Document:
    route = str(rule.route) if rule.route else None
    when = str(rule.when) if rule.when else None
    if isinstance(rule, Transition):
        own = _non_empty(
            trigger=route,
            when=when,
            **{"from": ANY if rule.from_any else _ends(rule.sources)},
            to=_ends(rule.targets),
            guard=_clauses(rule.requires),
        )
        own |= _non_empty(after=_duration(rule.after), deadline=_duration(rule.deadline))
        own |= _non_empty(effect={name: str(expression) for name, expression in rule.effects.items()})
        own |= _non_empty(idempotent=rule.idempotent, tentative=rule.tentative)
        if rule.illegal_in is not None:  # an empty list says that the call is illegal nowhere
            own["illegal_in"] = [state.name for state in rule.illegal_in]
    else:
        own = _non_empty(request=route, when=when, requires=_clauses(rule.requires))
    shared = _non_empty(
        ensures=_clauses(rule.ensures),
        calls=rule.calls.written if rule.calls else None,
        actor=one_or_many(rule.actors),
        requirement=one_or_many(rule.requirements),
        status=one_or_many(sorted(rule.statuses)),
        **_success(rule),
        reentrant=rule.reentrant,
        bind={name: str(expression) for name, expression in rule.bind.items()},
        touches=one_or_many(rule.touches),
        within=_duration(rule.within or None),
        latency=_duration(rule.latency),
        mode=_mode(rule.mode),
        example=rule.example,
    )
    return {"name": rule.name, **own, **shared}
