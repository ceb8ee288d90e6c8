"""Name what a call creates: an id, a `Location`, or a session key."""

import itertools
import random
import uuid
from dataclasses import dataclass, field

from monitor.analysis.sample_texts import matching
from monitor.analysis.world import Leaf, leaf_of
from monitor.engine.context import Context
from monitor.engine.questions.instance import hashed_key
from monitor.language.values import Text, Value
from monitor.model.contract import Contract
from monitor.model.interface import Schema
from monitor.model.variables import VariableSources


@dataclass
class Names:
    """The variables of a call, old and new, and the parts of the reply that tell the client of the new ones."""

    variables: dict[str, str]
    in_reply: dict[Leaf, str | int] = field(default_factory=dict)
    """Each new id, by the field where `bind` will read it."""
    headers: dict[str, str] = field(default_factory=dict)
    fields: dict[str, Value] = field(default_factory=dict)
    """Those in which the new resource tells its own id."""


class Namer:
    """Gives a value to each variable that only the reply can bind."""

    def __init__(self, contract: Contract, rng: random.Random) -> None:
        self._contract = contract
        self._rng = rng
        self._serial_numbers = itertools.count(1)

    def name_what_is_new(self, context: Context, reply_schema: Schema | None) -> Names:
        sources = context.endpoint.variables
        names = Names(dict(context.variables))
        candidates = dict.fromkeys([*sources.bound, *sorted(sources.in_location)])
        new = [variable for variable in candidates if variable not in sources.known_before]
        for variable in new:
            leaf = leaf_of(sources.bound[variable].node, False) if variable in sources.bound else None
            new_id = self._new_id(_schema_at(leaf, reply_schema))
            names.variables[variable] = Text(new_id)
            names.fields["id"] = new_id
            if leaf:
                names.in_reply[leaf] = new_id
        self._add_location(names, set(new))
        _add_keys(names, sources)
        return names

    def _new_id(self, schema: Schema | None) -> str | int:
        """Text where the reply's schema has text, and otherwise a number."""
        if schema is None or "string" not in schema.types:
            return next(self._serial_numbers)
        pattern = schema.keyword("pattern")
        by_pattern = matching(pattern, bool, self._rng, repeats=12) if pattern else None
        return by_pattern or str(uuid.UUID(int=self._rng.getrandbits(128), version=4))

    def _add_location(self, names: Names, new: set[str]) -> None:
        """The shortest path of a resource that holds a new id."""
        templates = []
        for resource in self._contract.resources.values():
            needed = set(resource.template.variables)
            if needed & new and needed <= names.variables.keys():
                templates.append(resource.template)
        if templates:
            shortest = min(templates, key=lambda template: len(template.segments))
            names.headers["location"] = shortest.expand(names.variables)


def _schema_at(leaf: Leaf | None, schema: Schema | None) -> Schema | None:
    return schema.at(leaf.path) if schema and leaf and leaf.given == "response.body" else None


def _add_keys(names: Names, sources: VariableSources) -> None:
    """Issue each header or cookie that names an instance, if the call brought none."""
    for variable, source in sources.keys.items():
        if variable in names.variables:
            continue
        token = uuid.uuid4().hex
        if source.kind == "header":
            names.headers[source.name] = token
        else:
            names.headers["set-cookie"] = f"{source.name}={token}"
        names.variables[variable] = hashed_key(token)
