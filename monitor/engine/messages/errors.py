"""Why a body cannot be turned into a value."""

from monitor.language.unknown import Reason, Unknown

MAX_DEPTH = 100


class UnreadableBody(Exception):
    """Its text completes the sentence "the body ...", and quotes nothing from the message."""

    reason = Reason.BODY_UNREADABLE

    def as_unknown(self, by_client: bool) -> Unknown:
        return Unknown(self.reason, f"the body {self}", by_client)


class InvalidJson(UnreadableBody):
    """A body that should be JSON and is not."""

    def __init__(self) -> None:
        super().__init__("is not valid JSON")


class BeyondLimits(UnreadableBody):
    """A body that may well be valid, and that only the monitor cannot read."""


class TooDeep(BeyondLimits):
    """A body that is nested so deeply that evaluating it could exhaust the stack."""

    def __init__(self) -> None:
        super().__init__(f"is nested more than {MAX_DEPTH} deep")


class TooLarge(BeyondLimits):
    """A body that is larger than the monitor buffers, as sent or once decompressed."""

    reason = Reason.BODY_TOO_LARGE

    def __init__(self, limit: int) -> None:
        super().__init__(f"is larger than --inspect-limit ({limit} bytes)")


def too_large(limit: int, by_client: bool) -> Unknown:
    return TooLarge(limit).as_unknown(by_client)
