"""What a recording holds: exchanges, and where each run of the monitor began."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from monitor.engine.evidence.masking import Masker
from monitor.engine.messages.exchange import Caller
from monitor.engine.messages.message import Message
from monitor.language.unknown import Unknown
from monitor.model.rules import READ_METHODS

_DIFFERS_BY_REQUEST = re.compile(r"cookie|csrf|xsrf|signature").search
_OVERHEAD = 1500
"""About how many bytes an entry takes in memory, besides its bodies."""


@dataclass(slots=True, eq=False)
class Entry:
    """A request and its reply. Times are seconds since the epoch."""

    method: str
    scheme: str
    host: str
    target: str
    request: Message
    reply: Message | Unknown
    began: float
    sent: float
    ended: float
    waited: float = 0.0
    """Seconds from the end of the request to the head of the reply."""
    entered: float | None = None
    """When the call had waited its turn among the writes. Only a monitor knows."""
    is_probe: bool = False
    """One that stands alone was for a deadline."""
    is_reused: bool = False
    """A probe that was sent for the check before, for which this call had waited."""
    was_rejected: bool = False
    """The reply is the monitor's, and the service never saw the call."""
    is_streaming: bool = False
    met_other_write: bool = False
    """The monitor knew of a conflicting write, which another replica may have seen and this recording may lack."""
    callers: Mapping[str, Caller] = field(default_factory=dict)
    """Who the monitor found the caller to be, by the source of its `actors`. A masked token cannot tell again."""
    probes: list["Entry"] = field(default_factory=list)
    """Those that were sent on its account, in order."""

    @property
    def is_write(self) -> bool:
        return self.method not in READ_METHODS and not self.was_rejected

    @property
    def status(self) -> int:
        """Zero without a reply."""
        return 0 if isinstance(self.reply, Unknown) else self.reply.status

    @property
    def size(self) -> int:
        """With its probes."""
        bodies = (each.content for each in (self.request, self.reply) if not isinstance(each, Unknown))
        own = sum(len(body) for body in bodies if isinstance(body, bytes))
        return _OVERHEAD + own + sum(probe.size for probe in self.probes)


@dataclass(frozen=True)
class Run:
    """From here on the traffic passed a monitor that was set up like this. Before it, calls may be missing."""

    contracts: str = ""
    """A fingerprint of the files. Empty for traffic that no monitor recorded."""
    mode: str = "flag"
    max_mode: str = "flag"
    clock_skew: float = 0.25
    fail_closed: bool = False
    sees_every_write: bool = False
    upstream_prefix: str = ""
    is_reload: bool = False
    """Only the contracts have changed, so no call is missing."""


def credentials_of(request: Message) -> tuple[bytes, ...]:
    """Equal for two requests by the same caller. A cookie counts only if nothing else does, as cookies change often."""
    lasting = tuple(value for name, value in request.fields if _names_caller(name))
    return lasting or (request.header(b"cookie").encode("latin-1"),)


@lru_cache(maxsize=1024)
def _names_caller(header: bytes) -> bool:
    name = header.decode("latin-1").lower()
    return Masker().is_secret_parameter(name) and not _DIFFERS_BY_REQUEST(name)
