"""The endpoint for a request of which several `when`s are true."""

from collections.abc import Sequence
from dataclasses import replace

from monitor.model.endpoint import Endpoint
from monitor.model.entities import EntityType, MachineBinding


def joined(endpoints: Sequence[Endpoint]) -> list[Endpoint]:
    """The rules of all, under the name of the first. One that gives a variable another meaning is checked apart."""
    wholes: list[Endpoint] = []
    for endpoint in endpoints:
        for place, whole in enumerate(wholes):
            if _agree_on_variables(whole, endpoint):
                wholes[place] = _join(whole, endpoint)
                break
        else:
            wholes.append(endpoint)
    return wholes


def _agree_on_variables(first: Endpoint, second: Endpoint) -> bool:
    ours, theirs = _meanings(first), _meanings(second)
    return all(theirs.get(name, meaning) == meaning for name, meaning in ours.items())


def _meanings(endpoint: Endpoint) -> dict[str, int | str]:
    return {**endpoint.positions, **{name: str(source) for name, source in endpoint.variables.bound.items()}}


def _join(first: Endpoint, second: Endpoint) -> Endpoint:
    bindings: dict[EntityType, MachineBinding] = {}
    for binding in first.machine_bindings + second.machine_bindings:
        known = bindings.setdefault(binding.entity, MachineBinding(binding.entity, binding.machine))
        known.transitions += [each for each in binding.transitions if each not in known.transitions]
    return replace(
        first,
        positions=first.positions | second.positions,
        machine_bindings=list(bindings.values()),
        operations=list(dict.fromkeys(first.operations + second.operations)),
        entities=list(dict.fromkeys(first.entities + second.entities)),
    )
