"""Is a call a repeat of an earlier one? There are two ways to tell.

- By the state: it takes the repeat arc of an `idempotent` transition, and is legal in the state that the first call
  led to. Its arc comes from `Transition.arcs`, and its clauses from `model/repeats.py`.
- By its `idempotency_key`: a call with that key has succeeded before. It is then legal in any state.

A repeat does nothing again: it fires no transition, assigns no memory, and owes no call to a partner.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from hashlib import blake2b

from monitor.engine.messages.exchange import Call
from monitor.engine.messages.json_body import json_text
from monitor.engine.questions.scope import SCOPE
from monitor.language.expression import Expression
from monitor.language.scope import Scope
from monitor.language.unknown import Unknown
from monitor.model.contract import Contract
from monitor.model.endpoint import Endpoint
from monitor.model.entities import MachineBinding
from monitor.model.steps import Arc, Step, Transition

_DIFFERS_BY_REQUEST = re.compile(r"cookie|csrf|xsrf|signature|idempoten|request-id").search


@dataclass(frozen=True, slots=True)
class IdempotencyKey:
    """A call's key, as hashes. They are stored, so the way that they are made must not change."""

    digest: str
    """Of the key, and of what was called on which instance."""
    caller: str


@dataclass(frozen=True, slots=True)
class EarlierCall:
    """What is remembered under a key."""

    surely_succeeded: bool
    """If not, its reply was lost, or another caller sent it, or it is so old that the service may have forgotten it."""
    created: str = ""
    """A hash of the ids that its reply issued."""


def idempotency_key_of(endpoint: Endpoint, call: Call, scope: Scope, caller: str) -> IdempotencyKey | None:
    value = endpoint.idempotency_key.evaluate(scope) if endpoint.idempotency_key else None
    if isinstance(value, Unknown) or value in (None, ""):
        return None
    sent = [name for name in scope.variables if name == SCOPE or name not in endpoint.variables.bound_from_state]
    instance = sorted((name, str(scope.variables[name])) for name in sent)
    return IdempotencyKey(_digest([endpoint.name, call.method, instance, json_text(value)]), caller)


def caller_of(contract: Contract, call: Call, is_secret: Callable[[str], bool]) -> str:
    """A hash of what may tell who calls. A cookie counts only if nothing else does, since cookies change often."""
    headers = call.message.headers
    forwarded = {name.lower() for name in contract.probes.forward_headers}
    names = (name for name in headers if name in forwarded or is_secret(name))
    telling = sorted(name for name in names if not _DIFFERS_BY_REQUEST(name)) or ["cookie"]
    return _digest([str(headers.get(name, "")) for name in telling])


def created_by(endpoint: Endpoint, variables: Mapping[str, str]) -> str:
    """Empty unless the reply has named a new instance."""
    keys = {name for entity in endpoint.entities for name in entity.key} - endpoint.variables.known_before
    issued = sorted((name, str(variables[name])) for name in keys if name in variables)
    return _digest(issued) if issued else ""


def _digest(value: object) -> str:
    return blake2b(ascii(value).encode(), digest_size=10).hexdigest()


def may_be_repeat(arcs: Iterable[Arc]) -> bool:
    """Whether a call that takes one of these arcs can be a repeat."""
    return any(arc.repeat for arc in arcs)


def first_call_arcs(arcs: Iterable[Arc]) -> list[Arc]:
    return [arc for arc in arcs if not arc.repeat]


def fired_transitions(arcs: Iterable[Arc]) -> list[Transition]:
    return list({arc.transition: None for arc in arcs if not arc.repeat})


def effects_of(step: Step) -> list[tuple[str, Expression]]:
    """The assignments to memory that a step makes, in order."""
    return [assignment for arc in first_call_arcs(step.arcs) for assignment in arc.transition.effects.items()]


def state_decides_promise(binding: MachineBinding) -> bool:
    """Whether the call owes different things in different states, as a first call and a repeat do."""
    return len(binding.transitions) > 1 or binding.transitions[0].idempotent
