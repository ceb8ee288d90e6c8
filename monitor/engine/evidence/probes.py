"""What each probe saw, as the status page shows it."""

from dataclasses import dataclass
from itertools import islice

from monitor.engine.evidence.masking import Masker
from monitor.engine.messages.message import Message
from monitor.engine.probing import Snapshot
from monitor.language.resource import Resource
from monitor.language.scope import Observation
from monitor.language.unknown import Unknown
from monitor.language.values import Json, Prose
from monitor.model.rules import Route

MAX_PROBES = 40


@dataclass(frozen=True, slots=True)
class ProbeResult:
    """One probe and its reply, masked."""

    resource: str
    request: str
    status: int | None
    body: Json
    """Or why there is no status, if there is none."""


@dataclass(frozen=True, slots=True)
class Evidence:
    """The long form of a violation: the probes before and after the call, and a command that repeats it."""

    before: list[ProbeResult]
    after: list[ProbeResult]
    curl: str | None = None
    reply: Json = None
    """The body of the service's reply."""


def probe_results(snapshot: Snapshot, masker: Masker) -> list[ProbeResult]:
    results = []
    for resource, seen in islice(snapshot.observations.items(), MAX_PROBES):
        request = _request_line(resource, snapshot, masker)
        if isinstance(seen, Unknown):
            results.append(ProbeResult(resource.name, request, None, seen.detail or str(seen.reason)))
        else:
            results.append(ProbeResult(resource.name, request, seen.status, _shown_body(resource, seen, masker)))
    return results


def _request_line(resource: Resource, snapshot: Snapshot, masker: Masker) -> str:
    template = resource.template
    is_addressable = not resource.is_computed and all(name in snapshot.variables for name in template.variables)
    target = template.expand(resource.values_in(snapshot.variables)) if is_addressable else str(template)
    path, _, query = target.partition("?")
    return f"{resource.method} {masker.target(path, query)}"


def _shown_body(resource: Resource, seen: Observation, masker: Masker) -> Json:
    if seen.status in resource.absent or seen.body is None:
        return None
    # Plain text has no field names by which to find a secret in it.
    if isinstance(seen.body, Prose) or masker.is_secret_in_path(resource.name):
        return "(not shown)"
    return masker.value(seen.body)


def reply_body(reply: Message, route: Route, masker: Masker) -> Json:
    words = (part for segment in route.template.segments for part in segment if isinstance(part, str))
    if reply.body is not None and (isinstance(reply.body, Prose) or any(map(masker.is_secret_in_path, words))):
        return "(not shown)"
    return masker.knowing_within(reply.body).value(reply.body)
