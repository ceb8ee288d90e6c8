"""Tie a call that the service makes to a partner to the exchange that it is serving, by `traceparent`."""

import secrets
from dataclasses import dataclass, field

from monitor.engine.exchange import PartnerCall, trace_id_of
from monitor.engine.partners import Conversation
from monitor.language.unknown import Reason, Unknown
from monitor.wire.messages import Request

_UNTIED = Unknown(Reason.UNTIED_CALL, "a call to a partner carried no `traceparent` that names one exchange")


def _traceparent(request: Request) -> str:
    return (
        b",".join(value for name, value in request.fields if name.lower() == b"traceparent").decode("latin-1").strip()
    )


@dataclass(eq=False)
class Serving:
    """A request that the service is working on."""

    traceparent: str
    conversations: list[Conversation] = field(default_factory=list)


class Ties:
    def __init__(self) -> None:
        self._by_trace: dict[str | None, set[Serving]] = {}

    @property
    def are_awaited(self) -> bool:
        return any(serving.conversations for group in self._by_trace.values() for serving in group)

    def open(self, request: Request, conversations: list[Conversation]) -> Serving:
        """Requests with no expectations are noted too, since one that shares a trace could make calls of its own."""
        if conversations and not _traceparent(request):
            # Marked as sampled: a service that follows its parent's choice would otherwise stop tracing these calls.
            request.fields = [
                *request.fields,
                (b"traceparent", f"00-{secrets.token_hex(16)}-{secrets.token_hex(8)}-01".encode()),
            ]
        serving = Serving(_traceparent(request), conversations)
        self._by_trace.setdefault(trace_id_of(serving.traceparent), set()).add(serving)
        return serving

    def close(self, serving: Serving) -> None:
        trace = trace_id_of(serving.traceparent)
        self._by_trace.get(trace, set()).discard(serving)
        if not self._by_trace.get(trace):
            self._by_trace.pop(trace, None)

    def tie(self, request: Request, made: PartnerCall) -> list[Conversation]:
        header = _traceparent(request)
        sharing = self._by_trace.get(trace, set()) if (trace := trace_id_of(header)) else set()
        sharing = {serving for serving in sharing if serving.traceparent == header} or sharing
        if len(sharing) == 1:
            return next(iter(sharing)).conversations
        for serving in sharing or (serving for group in self._by_trace.values() for serving in group):
            for conversation in serving.conversations:
                if conversation.concerns(made):
                    conversation.lose_track(_UNTIED)
        return []
