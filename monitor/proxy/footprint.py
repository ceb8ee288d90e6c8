"""All that one write may change, as far as its request and the contracts tell."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from monitor.engine.messages.message import Message
from monitor.engine.questions import conflicts, unlisted
from monitor.engine.questions.instance import InstanceKey, Named, can_list_keys, key_of
from monitor.engine.questions.scope import SCOPE
from monitor.model.contract import Contract
from monitor.model.entities import EntityType
from monitor.proxy.catalog import Catalog
from monitor.proxy.contract_check import ContractCheck
from monitor.proxy.matching import Matched

Scopes = Mapping[Contract, str]
"""The request's scope under each contract that has `scope`. One that could not be worked out is missing."""


@dataclass(slots=True)
class Footprint:
    """What a write reaches besides the instances and resources that its own checks name."""

    tokens: set[str] = field(default_factory=set)
    touch_tokens: set[str] = field(default_factory=set)
    """Those of them that come from `touches`."""
    unfollowed: set[InstanceKey] = field(default_factory=set)
    """The instances whose records it may outdate, since no check follows it there."""
    touched: list[EntityType] = field(default_factory=list)
    """Those of which it may outdate every record."""
    lag: float = 0.0
    """How long it may take to show, by the `within` of the instances that it lies under."""
    may_go_unseen: bool = False
    """No check waits until it shows, so the calls after it may meet stale reads."""


def is_unlisted(checks: Iterable[ContractCheck]) -> bool:
    """Whether no rule says which instance the write acts on."""
    return not any(check.endpoint.entities for check in checks)


class FootprintBuilder:
    """Works out the footprint of one write."""

    def __init__(self, catalog: Catalog, matched: Matched, checks: list[ContractCheck], scopes: Scopes) -> None:
        self._catalog = catalog
        self._matched = matched
        self._checks = checks
        self._scopes = scopes
        self._footprint = Footprint()
        self._unscoped: set[str] = set()

    def build(self, request: Message) -> Footprint:
        catalog, footprint = self._catalog, self._footprint
        self._add_path()
        enclosing = catalog.instances.under(self._matched.target)
        for entity, variables in enclosing + self._named_by_checks():
            self._add_instance(entity, variables)
        if catalog.reads_keys and is_unlisted(self._checks):
            self._add_values(request, enclosing)
        elif catalog.lag:
            self._add_keys_if_unverified()
        self._add_touches()
        self._add_for_each_scope()
        return footprint

    def _add_path(self) -> None:
        matched = self._matched
        for path in matched.target.normalised:
            self._unscoped |= conflicts.written_by_path(matched.method, path)
            if self._catalog.reads_queries and not self._names_instance_by_query():
                self._unscoped.add(conflicts.query_token(path))

    def _names_instance_by_query(self) -> bool:
        if is_unlisted(self._checks):
            return bool(self._matched.target.query)
        return any(entity.is_named_by_query for check in self._checks for entity in check.endpoint.entities)

    def _named_by_checks(self) -> list[Named]:
        named: list[Named] = []
        for check in self._checks:
            endpoint, variables = check.endpoint, check.judgement.context.variables
            if endpoint.variables.bound:  # or else the path has named them all
                named += [(entity, variables) for entity in endpoint.entities]
                named += self._catalog.instances.named_by(endpoint.contract, variables)
        return named

    def _add_instance(self, entity: EntityType, variables: Mapping[str, str]) -> None:
        if key := self._key_of(entity, variables):
            self._footprint.tokens.add(conflicts.instance_token(key))
            self._footprint.lag = max(self._footprint.lag, entity.lag)
            self._note_if_unfollowed(entity, key)

    def _note_if_unfollowed(self, entity: EntityType, key: InstanceKey) -> None:
        if entity.has_records and not any(entity in check.endpoint.recorded_entities for check in self._checks):
            self._footprint.unfollowed.add(key)

    def _key_of(self, entity: EntityType, variables: Mapping[str, str]) -> InstanceKey | None:
        if not entity.contract.scope:
            return key_of(entity, variables)
        scope = self._scopes.get(entity.contract)
        return key_of(entity, {**variables, SCOPE: scope}) if scope else None

    def _add_values(self, request: Message, enclosing: list[Named]) -> None:
        values, is_whole = unlisted.values_in(self._matched.target, request)
        for entity, variables in self._catalog.instances.recorded_among(values):
            if key := self._key_of(entity, variables):
                self._note_if_unfollowed(entity, key)
        for entity in self._catalog.instances.with_records:
            if not (is_whole and can_list_keys(entity, values)):
                self._footprint.touched.append(entity)
        if self._catalog.lag and self._matched.method == "POST":
            self._unscoped.update(map(conflicts.created_below, self._matched.target.normalised))
        values.update(value for _, variables in enclosing for value in variables.values())
        self._unscoped |= conflicts.value_tokens(values)
        self._footprint.may_go_unseen = True
        if not is_whole:
            self._footprint.tokens.add(conflicts.ANYTHING)

    def _add_keys_if_unverified(self) -> None:
        """A rule that promises nothing of the state leaves later checks as much in the dark as no rule does."""
        for check in self._checks:
            endpoint = check.endpoint
            if endpoint.access.lag and not endpoint.probes.after_success:
                self._footprint.tokens |= conflicts.keys_read(
                    endpoint.access.key_variables, check.judgement.context.variables
                )
                self._footprint.may_go_unseen = True

    def _add_touches(self) -> None:
        """A rule's `touches` holds even if its checks are switched off."""
        touches = self._catalog.touches
        for selection in self._matched.endpoints:
            if selection.endpoint.access.touches:
                tokens = touches.written_by(selection.endpoint)
                self._footprint.tokens |= tokens
                self._footprint.touch_tokens |= tokens
                self._footprint.touched += touches.outdated_by(tokens)
                self._footprint.may_go_unseen = True

    def _add_for_each_scope(self) -> None:
        catalog, tokens = self._catalog, self._footprint.tokens
        if len(catalog.scoped) < len(catalog.contracts):
            tokens |= self._unscoped
        for scope in set(self._scopes.values()):
            tokens |= conflicts.scoped(self._unscoped, scope)
        if len(self._scopes) < len(catalog.scoped):
            tokens.add(conflicts.ANYTHING)
