"""Find a `within` that can hold other writes for longer than they will wait."""

from collections.abc import Iterator
from datetime import timedelta

from monitor.language.times import format_duration
from monitor.model.derivation import Derived
from monitor.model.diagnostics import Diagnostic, Severity

DEFAULT_QUEUE_TIMEOUT = 5.0


def long_holds(derived: Derived, queue_timeout: float) -> Iterator[Diagnostic]:
    for endpoint in derived.endpoints:
        if endpoint.within <= queue_timeout or not endpoint.takes_lock:
            continue
        waiting = [other for other in endpoint.access.held_back if other.takes_lock and not other.reentrant]
        if not waiting:
            continue
        rule = max(endpoint.rules, key=lambda rule: rule.within)
        names = ", ".join(f"`{other.name}`" for other in waiting[:5])
        message = (
            f"when blocking, `{rule.name}` holds back {names} until its effect begins to show, for up to "
            f"{_duration(endpoint.within)}; after {_duration(queue_timeout)} (--queue-timeout) they get a 503"
        )
        hint = "shorten `within`, raise --queue-timeout, or mark a call that must get through `reentrant: true`"
        yield Diagnostic(Severity.WARNING, "long-within", message, rule.place, hint)


def _duration(seconds: float) -> str:
    return format_duration(timedelta(seconds=seconds))
