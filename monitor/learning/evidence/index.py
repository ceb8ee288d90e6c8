"""A stretch of traffic, sorted by what each call read or wrote."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

from monitor.engine.messages.message import Message
from monitor.engine.questions import unlisted
from monitor.language.unknown import Unknown
from monitor.learning.evidence.steps import Instance
from monitor.learning.fields import ETAG, EXISTS, Fields, flatten
from monitor.learning.survey.api import Api, Binding, Read, Route, Variables
from monitor.learning.survey.bindings import id_at
from monitor.learning.survey.surveyor import given_in
from monitor.model.routing import Target
from monitor.recording.entries import Entry, credentials_of

Subject = tuple[str, Instance]
"""An entity's name, and the tenant and key of one of its instances."""
NO_KEY = ""


@dataclass(eq=False)
class Reading:
    """A GET of one resource, by a client or by a probe."""

    read: Read
    entry: Entry
    viewer: object
    """Equal for callers that see the same."""

    @cached_property
    def fields(self) -> Fields:
        """Empty if the reply does not say what the state is."""
        reply, name = self.entry.reply, self.read.name
        assert isinstance(reply, Message)
        if reply.status in self.read.absent:
            return {(name, EXISTS): False}
        body = reply.body
        if isinstance(body, Unknown) or "html" in reply.content_headers[0]:
            return {}
        if self.read.select and isinstance(body, dict):
            body = body.get(self.read.select)
        fields = flatten(body, (name,))
        if not fields and (etag := reply.header(b"etag")):
            fields[name, ETAG] = etag
        fields[name, EXISTS] = True
        return fields


@dataclass(eq=False)
class Write:
    entry: Entry
    route: Route | None
    given: Fields
    viewer: object
    subjects: dict[Subject, Binding]


class Index:
    def __init__(self, entries: list[Entry], api: Api) -> None:
        self.readings: dict[Subject, list[Reading]] = defaultdict(list)
        self.writes: dict[str, list[Write]] = defaultdict(list)
        """By each value that they name. Two entities with the same ids only cost each other some examples."""
        self.subjects: dict[Subject, None] = {}
        self.unknown_calls = 0
        """Successful writes that have no route, or whose route names no instance."""
        self._api = api
        self._tenant_headers = [name.lower().encode() for name in api.headers.tenants]
        self._reads_by_request: dict[tuple[str, str], tuple[Read, Variables] | None] = {}
        for entry in entries:
            if not entry.is_probe:
                self._add(entry)
        for readings in self.readings.values():
            readings.sort(key=lambda reading: reading.entry.sent)
        for writes in self.writes.values():
            writes.sort(key=lambda write: write.entry.sent)

    def _add(self, entry: Entry) -> None:
        tenant = tuple(map(entry.request.header, self._tenant_headers))
        viewer = credentials_of(entry.request)
        if entry.is_write:
            self._add_write(entry, tenant, viewer)
        elif not entry.was_rejected:
            self._add_reading(entry, tenant, viewer)
        for probe in entry.probes:
            self._add_reading(probe, tenant, viewer)

    def _add_reading(self, entry: Entry, tenant: Instance, viewer: object) -> None:
        request = entry.method, entry.target
        if request not in self._reads_by_request:
            self._reads_by_request[request] = self._api.read_at(*request)
        found = self._reads_by_request[request]
        if found and (entry.status == 200 or entry.status in found[0].absent):
            read, variables = found
            subject = self._subject(self._api.entity_of[read.name].name, variables, tenant, viewer)
            self.readings[subject].append(Reading(read, entry, viewer))
            self.subjects[subject] = None

    def _subject(self, name: str, variables: Variables, tenant: Instance, viewer: object) -> Subject:
        """A path without an id, such as /me, may be another resource for each caller."""
        key = tuple(str(variables[each]) for each in self._api.entities[name].key)
        return name, (*tenant, *(key or (str(viewer), NO_KEY)))

    def _add_write(self, entry: Entry, tenant: Instance, viewer: object) -> None:
        route, variables = self._api.route_at(entry.method, entry.target) or (None, {})
        write = Write(entry, route, given_in(entry) if route else {}, viewer, {})
        write.given |= {(name,): value for name, value in variables.items()}
        values = set(variables.values())
        for binding in route.bindings if route else ():
            value = id_at(write.given, binding.source)
            if binding.variable is None or (value and (entry.status < 300 or not binding.creates)):
                bound = {binding.variable: value} if binding.variable and value else {}
                subject = self._subject(binding.entity, variables | bound, tenant, viewer)
            elif binding.creates:  # it was refused, which says something about its request
                subject = binding.entity, (f"refused at {entry.began}",)
            else:
                continue
            write.subjects.setdefault(subject, binding)
            self.subjects[subject] = None
            values.add(subject[1][-1])
        if not write.subjects:
            path, _, query = entry.target.partition("?")
            values |= {NO_KEY, *unlisted.values_in(Target.of(path, query), entry.request)[0]}
            self.unknown_calls += 200 <= entry.status < 300
        for value in values:
            self.writes[value].append(write)
