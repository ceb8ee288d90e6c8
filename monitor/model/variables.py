"""Where each variable of an endpoint gets its value: the path or query, `bind`, a header or cookie, or `Location`."""

from functools import cached_property

from monitor.language.expression import Expression
from monitor.language.paths import PathTemplate
from monitor.model.clauses import EndpointClauses
from monitor.model.entities import EntityType
from monitor.model.machine import KeySource
from monitor.model.probe_plan import ProbePlan
from monitor.model.routing import TargetRouter


class VariableSources:
    """The source of each variable, sorted by whether the request or only the reply can give its value."""

    def __init__(
        self, positions: dict[str, int], clauses: EndpointClauses, probes: ProbePlan, entities: list[EntityType]
    ) -> None:
        self.in_path = positions
        self._clauses = clauses
        self._probes = probes
        self._entities = entities
        self.bound = {name: expression for rule in clauses.rules for name, expression in rule.bindings.items()}
        self.bound_from_request: dict[str, Expression] = {}
        self.bound_from_reply: dict[str, Expression] = {}
        self.bound_from_state: dict[str, Expression] = {}
        """Those that read a resource, and so take probes of their own."""
        self.keys: dict[str, KeySource] = {}
        """The instance keys that a header or a cookie gives."""
        self.keys_issued: dict[str, KeySource] = {}
        """Those of them that the reply hands out, as the reply to a login does."""
        self._find_keys()
        self.known_before = self._known_before()
        """The variables that have a value before the reply."""
        for name, expression in self.bound.items():
            side = self.bound_from_request if name in self.known_before else self.bound_from_reply
            (self.bound_from_state if expression.resources else side)[name] = expression

    def _find_keys(self) -> None:
        for binding in self._clauses.machine_bindings:
            source = binding.machine.key_source
            if source is None:
                continue
            name = binding.machine.key[0]
            self.keys[name] = source
            only_creates = not any(arc.sources for arc in binding.arcs)
            if only_creates:
                self.keys_issued[name] = source
            else:
                self.keys_issued.pop(name, None)

    def _known_before(self) -> frozenset[str]:
        sent_keys = self.keys.keys() - self.keys_issued.keys()
        known = {*self.in_path, *sent_keys}
        # Those that read a resource come last, since its path may need the others.
        for name, expression in sorted(self.bound.items(), key=lambda item: bool(item[1].resources)):
            if not expression.reads("response") and (not expression.resources or expression.variables <= known):
                known.add(name)
        return frozenset(known)

    @cached_property
    def in_location(self) -> frozenset[str]:
        """The variables that the checks need, and that only the reply's `Location` can give."""
        needed = {name for resource in self._probes.read_set for name in resource.template.variables}
        for expression in self._clauses.postconditions:
            needed.update(expression.variables)
        for entity in self._entities:
            needed.update(entity.key)
        return frozenset(needed.difference(self.in_path, self.bound, self.keys))

    @cached_property
    def location_router(self) -> TargetRouter[PathTemplate]:
        """Matches a `Location` to the templates that would give those variables."""
        router: TargetRouter[PathTemplate] = TargetRouter()
        templates = dict.fromkeys(resource.template for resource in self._clauses.contract.resources.values())
        roots = [root for entity in self._entities for root in entity.roots]
        for template in (*templates, *roots):
            if not self.in_location.isdisjoint(template.variables):
                router.add(template, template, self._clauses.contract.exact_paths)
        return router

    @cached_property
    def need_reply(self) -> bool:
        """Whether some variable gets its value only from the reply."""
        return bool(self.in_location) or not self.known_before.issuperset([*self.bound, *self.keys])
