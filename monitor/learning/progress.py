"""What has been found so far, and whether new traffic still adds to it."""

from monitor.language.values import Json
from monitor.learning.publishing import Result

MIN_QUIET_CALLS = 200


class Progress:
    def __init__(self) -> None:
        self.latest: Result | None = None
        self._found: set[str] = set()
        self._calls_at_last_find = 0

    def note(self, result: Result) -> bool:
        """Returns whether it has anything new."""
        self.latest, findings = result, result.findings
        is_news = not findings <= self._found
        if is_news:
            self._found |= findings
            self._calls_at_last_find = result.calls
        return is_news

    @property
    def quiet_calls(self) -> int:
        return self.latest.calls - self._calls_at_last_find if self.latest else 0

    @property
    def has_settled(self) -> bool:
        """Half as much traffic again has added nothing."""
        has_rules = bool(self.latest and self.latest.draft.rules)
        return has_rules and self.quiet_calls >= max(MIN_QUIET_CALLS, self._calls_at_last_find // 2)

    def shown(self) -> dict[str, Json]:
        """For the status page."""
        if self.latest is None:
            return {"counts": {}, "settled": False, "quiet_calls": 0, "resources": [], "rules": [], "gaps": []}
        draft = self.latest.draft
        reads = (read for entity in draft.api.entities.values() for read in entity.reads)
        return {
            "counts": self.latest.counts,
            "settled": self.has_settled,
            "quiet_calls": self.quiet_calls,
            "resources": [{"name": read.name, "path": str(read.template)} for read in reads],
            "rules": [{"name": name, "text": text} for name, text in self.latest.contract.requirements.items()],
            "gaps": list(dict.fromkeys(draft.notes.gaps)),
        }
