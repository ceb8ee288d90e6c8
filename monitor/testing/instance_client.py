"""Probe and call instances, and file the monitor's reports under the instance that they concern."""

import json
import time
from collections.abc import Mapping
from dataclasses import replace

from monitor.engine.evidence.conditions import FailedCondition
from monitor.engine.evidence.curl import curl_command
from monitor.engine.evidence.masking import Masker
from monitor.engine.findings import Finding
from monitor.engine.messages.cookies import issued_cookies
from monitor.engine.messages.exchange import Call, Exchange
from monitor.engine.messages.message import Message
from monitor.engine.probing import Observer, Snapshot
from monitor.engine.questions.success import class_of
from monitor.engine.reports import Action, JudgedCall, Report, violation_of
from monitor.language.expression import Resources, distinct
from monitor.language.resource import Resource
from monitor.language.scope import Givens, Scope, no_exchange
from monitor.language.unknown import Unknown
from monitor.language.values import Element, Text
from monitor.model.checks import Attribution, Blame, Kind, Mode
from monitor.model.machine import KeySource
from monitor.model.rules import Rule
from monitor.model.states import Configuration
from monitor.testing.calls import CallMaker, as_variable
from monitor.testing.client import Client, Request
from monitor.testing.guard import Forbidden, Guard
from monitor.testing.instances import Fault, Instance, Outcome, PlannedCall
from monitor.testing.subjects import route_of

MAX_SHOWN = 300


class OutOfTime(Exception):
    """`--max-time` has passed."""


class InstanceClient:
    """All that it sends goes through the guard."""

    def __init__(self, client: Client, guard: Guard, maker: CallMaker, headers: Mapping[str, str]) -> None:
        self.maker = maker
        self.guard = guard
        self.clock_skew = client.monitor.options.clock_skew
        self.deadline = float("inf")
        """On the monotonic clock. It is looked at between calls, so that none is cut off."""
        self._reports = client.reports
        self._reports_read = 0
        self._monitor_url, self._service_url = client.url, str(client.monitor.options.upstream)
        self._headers = headers
        credentials = [value for role, each in maker.credentials.items() for value in each.values() if value != role]
        secrets = [value for name, value in headers.items() if Masker().is_secret_parameter(name)]
        self._masker = Masker().knowing([*credentials, *secrets])

    # Probes

    async def probe(self, instance: Instance, more: Resources = (), given: Givens = no_exchange) -> Snapshot:
        """Its state, and any further resources."""
        self._check_time()
        wanted = distinct([instance.machine.state_resources if instance.machine else (), more])
        observer = Observer(given, instance.variables, time.time(), memory=instance.memory)
        role = instance.owner or next(iter(self.maker.credentials), None)
        headers = _merged(self._headers, self._credentials_of(role), instance.headers)
        seen = await self.guard.probe(wanted, observer, headers)
        if _crashed(seen):
            # To a sidecar a 500 is inconclusive. A test can ask again, and count a second one as a fault.
            seen = await self.guard.probe(wanted, observer, headers)
            instance.faults += [_crash_fault(self.maker.contract.name, resource, seen) for resource in _crashed(seen)]
        for report in self._collect_reports(instance):
            shows_first_fault = instance.faults and instance.faults[0].report is report
            if shows_first_fault and report.judged:
                instance.commands.append(self._curl(report.judged.call))
        return seen

    async def configuration(self, instance: Instance) -> Configuration:
        assert instance.machine
        return frozenset(instance.machine.active_states(await self.probe(instance)))

    async def look_before(self, instance: Instance, rule: Rule) -> Scope:
        """All that the rule's guard and examples read."""
        for name, source in rule.bind.items():
            if source.resources and not source.reads("response"):
                value = source.evaluate(await self.probe(instance, source.resources))
                if isinstance(value, str | int):
                    instance.variables[name] = as_variable(value)
        resources = self.maker.resources(rule)
        seen = await self.probe(instance, resources)
        if any(resource.is_computed for resource in resources):  # their paths may come from the request
            seen = await self.probe(instance, resources, self.maker.example_request(rule, seen).given)
        return seen

    # Calls

    async def call(self, instance: Instance, planned: PlannedCall) -> None:
        """Raises Forbidden."""
        self._check_time()
        reply, reports = await self.guard.send(self._request(instance, planned))
        if instance.origin is None:
            instance.origin = instance.copy()
        instance.calls.append(planned)
        instance.owner = instance.owner or planned.role
        self._collect_reports(instance)
        reply_class = class_of(reply.status)
        for judged in filter(None, (report.judged for report in reports)):
            reply_class = judged.reply_class
            _learn_variables(instance, planned.rule, judged, reply)
            instance.memory = {**instance.memory, **judged.memory}
            instance.commands.append(f"{self._curl(judged.call)}  # {reply.status}")
        objections = (each for report in reports for each in report.violations if each.blame is Blame.CLIENT)
        instance.last = Outcome(reply_class, self._shown(reply), tuple(reports), next(objections, None))
        if instance.machine and instance.machine.key_source:
            instance.headers |= _issued_key_header(instance.machine.key_source, reply)

    def _request(self, instance: Instance, planned: PlannedCall) -> Request:
        route, payload = route_of(planned.rule), planned.payload
        try:
            path = route.template.expand({**instance.variables, **payload.path})
        except KeyError as missing:
            name = missing.args[0]
            raise Forbidden(f"it needs a value for {{{name}}}; give one with --set {name}=VALUE") from None
        headers = _merged(self._headers, payload.headers, instance.headers, self._credentials_of(planned.role))
        return Request(route.method, path, payload.body, payload.query, headers)

    def _check_time(self) -> None:
        if time.monotonic() > self.deadline:
            raise OutOfTime

    def _credentials_of(self, role: str | None) -> Mapping[str, str]:
        return self.maker.credentials.get(role or "", {})

    # What is shown

    def _collect_reports(self, instance: Instance) -> list[Report]:
        """Those that are new. Their faults are added to the instance."""
        reports = self._reports[self._reports_read :]
        self._reports_read += len(reports)
        for report in reports:
            instance.faults += [Fault(report, each) for each in report.violations if each.blame is Blame.PROVIDER]
        return reports

    def _curl(self, call: Call) -> str:
        """On one line, and aimed at the service itself."""
        command = curl_command(replace(call, scheme="http"), self._masker).replace(" \\\n  ", " ")
        return command.replace(self._monitor_url, self._service_url)

    def _shown(self, reply: Message) -> str:
        if isinstance(reply.body, dict | list) and not isinstance(reply.body, Element):
            text = json.dumps(self._masker.value(reply.body), ensure_ascii=False)
        else:
            text = reply.content.decode(errors="replace") if isinstance(reply.content, bytes) else ""
        return f"{reply.status} {self._masker.text(' '.join(text.split()), MAX_SHOWN)}".rstrip()


def _merged(*groups: Mapping[str, str]) -> dict[str, str]:
    """A later one wins, whatever the case of its name."""
    return {name.title(): value for headers in groups for name, value in headers.items()}


def _learn_variables(instance: Instance, rule: Rule, judged: JudgedCall, reply: Message) -> None:
    """An id is later sent back with the JSON type that it came with."""
    exchange = Scope(Exchange(judged.call, reply).given, judged.variables, {}, judged.began)
    for name in judged.variables.keys() - instance.variables.keys():
        instance.variables[name] = judged.variables[name]
        value = rule.bind[name].evaluate(exchange) if name in rule.bind else None
        if isinstance(value, str | int) and not isinstance(value, Text):
            instance.typed[name] = value


def _issued_key_header(source: KeySource, reply: Message) -> dict[str, str]:
    """Empty if the reply hands out no key."""
    if source.kind == "cookie":
        name, value = "Cookie", issued_cookies(reply)
    else:
        name, value = source.name, reply.header(source.name.lower().encode())
    return {name: value} if value else {}


def _crashed(seen: Snapshot) -> list[Resource]:
    replies = seen.observations.items()
    return [resource for resource, reply in replies if not isinstance(reply, Unknown) and reply.status == 500]


def _crash_fault(contract: str, resource: Resource, seen: Snapshot) -> Fault:
    line = f"{resource.method} {resource.template}"
    evidence = FailedCondition(f"the service answers 500 when `{resource.name}` is read", "a resource can be read")
    finding = Finding(Kind.REFUSAL, Attribution((line,), Mode.FLAG), False, evidence)
    return Fault(Report(contract, line), violation_of([finding], Action.FLAGGED, {}, [], seen.now, Masker()))
