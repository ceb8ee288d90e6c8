"""Which request headers carry a role, a tenant, an idempotency key, or something that a GET needs?"""

import re
from collections import Counter
from collections.abc import Callable

from monitor.engine.evidence.masking import Masker
from monitor.formats.drafting import IS_IDEMPOTENCY_HEADER, NAMES_TENANT
from monitor.formats.native.reader import NOT_FOR_PROBES
from monitor.learning.survey.api import Headers
from monitor.model.contract import HEADER_NAME
from monitor.recording.entries import Entry

_NAMES_ROLE = re.compile(r"\broles?$", re.IGNORECASE).search
_NAMES_CALLER_OR_VERSION = re.compile(r"\b(user|version)\b(?!-agent)", re.IGNORECASE).search
_IS_CARRIED_OR_ONE_USE = re.compile(r"^authorization$|cookie|csrf|xsrf|signature|nonce|agent", re.IGNORECASE).search
_NEARLY_ALL = 0.9
SAMPLE = 2000


def headers_of(entries: list[Entry]) -> Headers:
    reads = [each for each in entries if each.method in ("GET", "HEAD") and each.status < 300][:SAMPLE]
    on_reads, on_writes = _names_in(reads), _names_in([each for each in entries if each.is_write][:SAMPLE])
    tenants = tuple(name for name in on_reads if NAMES_TENANT(name) and on_reads[name] >= _NEARLY_ALL * len(reads))
    needed = (name for name in on_reads if name not in tenants and _may_be_needed(name))
    return Headers(
        _commonest(on_writes, _NAMES_ROLE), _commonest(on_writes, IS_IDEMPOTENCY_HEADER), tenants, tuple(needed)
    )


def _names_in(entries: list[Entry]) -> Counter[str]:
    """Each in the spelling that came first."""
    counts = Counter(name for entry in entries for name, _ in entry.request.fields)
    names: Counter[str] = Counter()
    spellings: dict[str, str] = {}
    for raw, count in counts.items():
        name = raw.decode("latin-1")
        if HEADER_NAME.fullmatch(name) and not NOT_FOR_PROBES.fullmatch(name):
            names[spellings.setdefault(name.lower(), name)] += count
    return names


def _commonest(names: Counter[str], fits: Callable[[str], object]) -> str | None:
    return next((name for name, _ in names.most_common() if fits(name)), None)


def _may_be_needed(name: str) -> bool:
    is_telling = Masker().is_secret_parameter(name) or _NAMES_ROLE(name) or _NAMES_CALLER_OR_VERSION(name)
    return bool(is_telling) and not _IS_CARRIED_OR_ONE_USE(name)
