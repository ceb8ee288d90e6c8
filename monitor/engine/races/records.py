"""What a call leaves behind for the judge of its group, who may be in another replica.

That is only what its rules read, without secrets: no header, no body, and a field's path only as a hash.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from hashlib import blake2b

from monitor.engine.admission import Admission
from monitor.engine.context import Context
from monitor.engine.evidence.conditions import mentions_secret
from monitor.engine.evidence.masking import Masker
from monitor.engine.findings import Basis, failures
from monitor.engine.probing import Snapshot
from monitor.engine.races.formulas import Action, Formula, RuleBook, root_of, state_field
from monitor.engine.reporting import masker_for
from monitor.language.evaluator import compile_value
from monitor.language.expression import Expression
from monitor.language.nodes import Aspect, Member, Memory, Node, Probe
from monitor.language.unknown import Reason, Unknown
from monitor.language.values import Evaluated, Repeated, Roles, Value
from monitor.model.checks import merged
from monitor.model.machine import Machine
from monitor.model.states import compatible

MAX_VALUE_LENGTH = 2000
MAX_NAMES = 200
ANY_NAME = "*"
SEPARATOR = "\x1f"
"""Between the steps of a field's key."""


class Effect(StrEnum):
    """What a call has done, as far as its reply tells."""

    APPLIED = "applied"
    NONE = "none"
    POSSIBLE = "possible"
    """It failed or got no reply, and may have been carried out all the same."""


@dataclass(slots=True)
class CallRecord:
    """One write of a group. Replicas exchange it as JSON, so a field may be added only with a default."""

    operation: str
    request: str
    """Its method and path, masked."""
    status: int | None
    effect: str
    sent: float
    replied: float
    within: float
    clock: str
    """Whose clock gave those times."""
    requirements: list[str]
    trace_id: str | None = None
    idempotency_key: str | None = None
    operations: list[str] = field(default_factory=list)
    arcs: list[str] = field(default_factory=list)
    """Those that its caller may fire."""
    fitting_arcs: list[str] = field(default_factory=list)
    """Those of them that its reply fits."""
    keys: dict[str, str] = field(default_factory=dict)
    """By the text that fetches a field, a key that is the same for every rule that reads that field."""
    givens: dict[str, Value] = field(default_factory=dict)
    before: dict[str, Value] = field(default_factory=dict)
    """By key, what its first probes saw."""
    names_sent: list[str] = field(default_factory=list)
    """Hashes of the names in its body and query. It may have set a field of any such name."""
    doubt: list[str] = field(default_factory=list)
    """The reason and detail, if something besides the group may have changed the instance."""
    was_blamed: bool = False
    """Whether its own check has already blamed the service."""


def record_of(context: Context, admission: Admission, book: RuleBook, clock: str) -> CallRecord:
    endpoint, call, timing = context.endpoint, context.exchange.call, context.exchange.timing
    masker, rules = masker_for(context), admission.rules_in_play(endpoint) or endpoint.rules
    arcs = [arc for arc in endpoint.clauses.arcs if context.permits(arc.transition) is not False]
    record = CallRecord(
        operation=endpoint.name,
        request=f"{call.method} {masker.target(call.path, call.query)}",
        status=context.reply_class.status,
        effect=_effect_of(context),
        sent=timing.sent,
        replied=timing.replied,
        within=endpoint.within,
        clock=clock,
        requirements=list(merged(map(endpoint.attribution, rules)).requirements),
        trace_id=call.trace_id,
        idempotency_key=context.idempotency_key.digest if context.idempotency_key else None,
        operations=[book.ids[operation] for operation in endpoint.operations],
        arcs=[book.ids[arc] for arc in arcs],
        fitting_arcs=[book.ids[arc] for arc in arcs if context.reply_class.fits(arc)],
        names_sent=_names_sent(context),
    )
    actions = [*map(book.action_of, endpoint.operations), *map(book.action_of, arcs)]
    record.keys, record.before = observe(context, fields_of(actions, endpoint.machines, book), context.before, masker)
    record.before |= active_states(endpoint.machines, context.before)
    record.givens = _givens(actions, context.before, masker)
    if record.effect != Effect.NONE and (reason := _why_it_cannot_be_followed(context, admission)):
        record.doubt = list(reason)
    return record


def _effect_of(context: Context) -> Effect:
    reply_class, endpoint = context.reply_class, context.endpoint
    if context.is_repeat:
        return Effect.NONE
    if reply_class.is_plain_success(endpoint) and not context.reply_is_streaming:
        return Effect.APPLIED
    is_listed = reply_class.is_success_of_legal_call(endpoint, endpoint.clauses.arcs)
    return Effect.NONE if reply_class.is_client_error and not is_listed else Effect.POSSIBLE


def _why_it_cannot_be_followed(context: Context, admission: Admission) -> tuple[str, str] | None:
    call = context.exchange.call
    if context.undecided is not None:
        return context.undecided.reason, context.undecided.detail
    if call.ambiguous_route or call.sent_as:
        return Reason.AMBIGUOUS_REQUEST, "the service may have taken one of the calls for another"
    if any(arc.transition.tentative for arc in context.endpoint.clauses.arcs):
        return Reason.CONCURRENT_WRITE, "one of the calls has a `tentative` transition, so its outcome is open"
    if any(failure.basis is Basis.MESSAGES for failure in failures(admission.findings)):
        return Reason.CONCURRENT_WRITE, "nothing is promised of one of the calls, which was illegal in any state"
    return None


def fields_of(actions: Iterable[Action], machines: Iterable[Machine], book: RuleBook) -> dict[str, Node]:
    fields: dict[str, Node] = {}
    for action in actions:
        fields |= action.promised
        for formula in action.formulas():
            fields |= formula.fields
    for state in (state for machine in machines for state in machine.states if state in book.invariants):
        fields |= book.invariants[state].fields
    return fields


def observe(
    context: Context, fields: Mapping[str, Node], snapshot: Snapshot, masker: Masker
) -> tuple[dict[str, str], dict[str, Value]]:
    """The key of each field, and by key the values that the snapshot has."""
    keys, values = {}, {}
    for text, lookup in fields.items():
        key = _key_of(context, lookup, snapshot)
        if key is None:
            continue
        keys[text] = key
        value = compile_value(lookup)(snapshot)
        if not isinstance(value, Unknown) and _may_be_kept(lookup, value, masker):
            values[key] = value
    return keys, values


def active_states(machines: Iterable[Machine], snapshot: Snapshot) -> dict[str, Value]:
    known: dict[str, Value] = {}
    for machine in machines:
        active = machine.active_states(snapshot)
        for state in machine.states:
            # A state that was not probed may still be ruled out by those that were.
            truth = state.active(snapshot) if compatible(state, active) or state in active else False
            if not isinstance(truth, Unknown):
                known[state_field(machine, state)] = truth
    return known


def _key_of(context: Context, lookup: Node, snapshot: Snapshot) -> str | None:
    root = root_of(lookup)
    steps: list[str] = []
    while isinstance(lookup, Member):
        lookup, index = lookup.args
        step = None if Expression(index).resources else compile_value(index)(snapshot)
        if not isinstance(step, str | int):
            return None
        steps.insert(0, str(step))
    if isinstance(root, Memory):
        return SEPARATOR.join(["memory", root.key, *steps])
    assert isinstance(root, Probe)
    target = None if root.resource.is_computed else context.observer.target_of(root.resource)
    if not isinstance(target, str):
        return None
    aspect = root.resource.select if root.aspect is Aspect.VALUE else (f"<{root.aspect.name}>",)
    digest = blake2b(target.encode(errors="surrogatepass"), digest_size=8).hexdigest()
    return SEPARATOR.join([digest, *aspect, *steps])


def _givens(actions: Iterable[Action], snapshot: Snapshot, masker: Masker) -> dict[str, Value]:
    """The time is left out, since nobody knows when in the group the call took effect."""
    givens = {}
    for formula in (formula for action in actions for formula in _without_secrets(action, masker)):
        for text, lookup in formula.givens.items():
            value = compile_value(lookup)(snapshot)
            is_time = Expression(lookup).reads("now", "clock")
            if not isinstance(value, Unknown) and not is_time and _may_be_kept(lookup, value, masker):
                givens[text] = value
    return givens


def _without_secrets(action: Action, masker: Masker) -> Iterator[Formula]:
    """What is compared with a secret, or stored in one, is a secret too."""
    stored = (each.value for each in action.assignments if not mentions_secret(action.promised[each.target], masker))
    for formula in (*action.conditions, *stored):
        if not any(mentions_secret(each, masker) for each in formula.fields.values()):
            yield formula


def _may_be_kept(lookup: Node, value: Value, masker: Masker) -> bool:
    """A map may hold a secret under any name, and some kinds of list would not mean the same after a trip as JSON."""
    if value is None or isinstance(value, bool):
        return True
    items = value if isinstance(value, list) else [value]
    if isinstance(value, Repeated | Roles) or any(isinstance(item, dict | list) for item in items):
        return False
    is_as_shown = all(masker.text(item, MAX_VALUE_LENGTH) == item for item in items if isinstance(item, str))
    return is_as_shown and len(repr(value)) <= MAX_VALUE_LENGTH and not mentions_secret(lookup, masker)


def _names_sent(context: Context) -> list[str]:
    given = context.exchange.given
    names = dict.fromkeys(_names_in([given("request.query"), given("request.body")]))
    return [ANY_NAME] if ANY_NAME in names or len(names) > MAX_NAMES else [hashed_name(name) for name in names]


def _names_in(value: Evaluated | list[Evaluated]) -> Iterator[str]:
    if isinstance(value, Unknown):
        yield ANY_NAME
    elif isinstance(value, list):
        for item in value:
            yield from _names_in(item)
    elif isinstance(value, dict):
        yield from map(str, value)
        yield from _names_in(list(value.values()))


def hashed_name(name: str) -> str:
    return blake2b(name.encode(errors="surrogatepass"), digest_size=4).hexdigest()
