"""From an exchange that has ended to an entry for the recorder."""

from collections.abc import Iterator

from monitor.engine.messages.exchange import Caller
from monitor.engine.messages.message import Message
from monitor.identity import source_name
from monitor.language.unknown import Reason, Unknown
from monitor.proxy.context import RequestContext
from monitor.recording.entries import Entry

_NO_REPLY = Unknown(Reason.NO_REPLY, "the service gave no reply")


async def take_unchecked_reply(context: RequestContext) -> None:
    """It is passed on as it comes, as for a check."""
    reply = None if context.upstream_error else await context.relay.read_reply(hold=False)
    context.take_reply(reply)


def record_exchange(context: RequestContext) -> None:
    recorder = context.services.recorder
    if recorder is None or not context.matched.method or context.relay.request.target[:1] != b"/":
        return
    try:
        recorder.add(_entry_of(context), list(_secrets_of(context)))
    except Exception as error:
        context.services.telemetry.fault("", error)


def _entry_of(context: RequestContext) -> Entry:
    relay, request, now = context.relay, context.relay.request, context.services.now()
    entry = Entry(
        request.method.decode(),
        relay.scheme,
        request.control_headers.get(b"host", b"localhost").decode("latin-1").partition("/")[0],
        request.target.decode(errors="surrogateescape"),
        Message(0, request.fields, relay.request_content(), context.services.inspect_limit),
        context.reply or _NO_REPLY,
        began=context.arrived,
        sent=now,
        ended=now,
        entered=context.entered,
        is_streaming=not context.reply_is_complete,
        met_other_write=any(check.conflict is not False for check in context.all_checks),
        callers=dict(_callers_of(context)),
    )
    if timing := context.timing:
        entry.sent, entry.ended, entry.waited = timing.sent, timing.replied, timing.waited
    if timing is None or context.never_reached_service:
        entry.was_rejected, entry.reply = True, Message(context.own_status or 400, [], b"")
    for check in context.all_checks:
        entry.probes += check.probes_taken
    entry.probes.sort(key=lambda probe: probe.began)
    for probe in entry.probes:
        probe.scheme, probe.host = entry.scheme, entry.host
    return entry


def _callers_of(context: RequestContext) -> Iterator[tuple[str, Caller]]:
    for check in context.all_checks:
        actors, caller = check.endpoint.contract.actors, check.judgement.context.exchange.call.caller
        if actors and check.endpoint.needs_caller and not isinstance(caller, Unknown):
            yield source_name(actors), caller


def _secrets_of(context: RequestContext) -> Iterator[str]:
    """The monitor's own credentials, and the variables whose names say that they are secret."""
    for enforced in context.catalog.contracts.values():
        yield from enforced.probe_headers.secrets
    for check in context.all_checks:
        variables, masker = check.judgement.context.variables, check.enforced.settings.masker
        yield from (value for name, value in variables.items() if masker.is_secret_in_path(name))
