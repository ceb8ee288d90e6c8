"""Drive the engine by hand: given these probe answers and this reply, that verdict.

A *world* maps each path to its JSON body, to a bare status, or to an Unknown; any other path is a 404.
A list of worlds gives one for each round of probes, and its last stays.
"""

import json
from dataclasses import dataclass, field

from monitor.engine.judgement import Judgement
from monitor.engine.messages.exchange import Call, Caller, Timing
from monitor.engine.messages.message import Message
from monitor.engine.probing import Answer, ProbeRound
from monitor.engine.questions.rule import RouteTable
from monitor.engine.settings import Settings
from monitor.language.unknown import Reason, Unknown
from monitor.model.checks import MODES, Policy
from monitor.model.derivation import derive
from monitor.model.routing import Target

NOW = 1_800_000_000.0
TIMEOUT = Unknown(Reason.PROBE_TIMEOUT)


def json_message(status, body, headers=None):
    fields = [
        (name.encode(), value.encode())
        for name, value in {"Content-Type": "application/json", **(headers or {})}.items()
    ]
    return Message(
        status,
        fields,
        body if isinstance(body, bytes | Unknown) else b"" if body is None else json.dumps(body).encode(),
    )


@dataclass
class Stage:
    now: float = NOW
    rounds: list = field(default_factory=list)
    pauses: list = field(default_factory=list)

    def play(self, steps, worlds):
        worlds = list(worlds) if isinstance(worlds, list) else [worlds]
        answer = None
        try:
            while True:
                command, started = steps.send(answer), self.now
                if isinstance(command, ProbeRound):
                    world = worlds.pop(0) if len(worlds) > 1 else worlds[0]
                    self.rounds.append([target for _, target in command.probes])
                    self.now += 0.001
                    answer = Answer(started, self.now, [_probed(world.get(target, 404)) for target in self.rounds[-1]])
                else:
                    self.pauses.append(command.seconds)
                    self.now += command.seconds
                    answer = Answer(started, self.now)
        except StopIteration as stop:
            return stop.value


def _probed(entry):
    if isinstance(entry, Unknown | Message):
        return entry
    return json_message(entry, None) if type(entry) is int else json_message(200, entry)


@dataclass
class Result:
    report: object
    rejection: object
    stage: Stage
    judgement: object

    @property
    def found(self):
        return sorted((str(v.kind), *v.requirements) for v in self.report.violations)

    @property
    def kinds(self):
        return sorted(str(v.kind) for v in self.report.violations)

    @property
    def reasons(self):
        return {str(unknown.reason) for unknown in self.report.unknowns}

    @property
    def passed(self):
        return bool(self.report.verdicts) and all(truth is True for truth in self.report.verdicts.values())

    @property
    def violation(self):
        return self.report.violations[-1]

    @property
    def fired(self):
        return sorted(name for _, name in self.report.fired)


def judge(
    contract, line, before=None, after=None, *, status=200, body=None, role=None, headers=None, reply=None,
    reply_headers=None, mode="flag", max_mode="strict", waited=0.001, conflict=False, record=None, is_complete=True,
    call_fields=(), earlier_call=None, follows_lagging_write=False, **settings,
):  # fmt: skip
    method, target = line.split()
    path, _, query = target.partition("?")
    routes = RouteTable(derive(contract, Policy(MODES[mode], MODES[max_mode])).endpoints)
    caller = role if isinstance(role, Caller | Unknown) else Caller((role,) if role else ())
    stage = Stage()
    call = Call(method, path, query, json_message(0, body, headers), caller, **dict(call_fields))
    selections = routes.select(routes.match(method, Target.of(path, query)), call)
    if not selections:
        return None
    judgement = Judgement(selections[0], call, Settings(**settings), stage.now)
    judgement.context.earlier_call = earlier_call
    if record:
        judgement.context.clocks.records[judgement.endpoint.entities[0]] = record
    rejection = stage.play(_probe_and_admit(judgement), before or {})
    if not rejection:
        judgement.forward()
        timing = Timing(stage.now, stage.now + waited, waited)
        stage.now += waited
        judgement.classify_reply(status and json_message(status, reply, reply_headers), timing, is_complete)
        unchanged = before[-1] if isinstance(before, list) else before or {}
        stage.play(judgement.probe_and_judge(), unchanged if after is None else after)
    judgement.excuse(conflict, follows_lagging_write)
    return Result(judgement.report(reply_is_held=mode == "strict"), rejection, stage, judgement)


def _probe_and_admit(judgement):
    yield from judgement.identify()
    yield from judgement.probe_before()
    return (yield from judgement.admit())


def booking(state, age=60):
    """The world of hotel booking 1 in a state, which it entered `age` seconds ago."""
    parts = {
        "unpaid": {},
        "paying": {"payment": {"amount": 120}, "payment/processing": {}},
        "confirmed": {"payment": {"amount": 120}, "payment/confirmation": {}},
        "canceled": {"cancel": {"date": NOW - age + 0.5}},
    }[state]
    whole = {
        "/bookings/1": {"id": 1, "guest": "Mary", "price": 120, "created": NOW - age + 0.5},
        "/bookings/1/room": {},
    }
    return whole | {f"/bookings/1/{name}": body for name, body in parts.items()}
