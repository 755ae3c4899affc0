"""The exceptions of a call. Each is either a `NotApplied` or an `OutcomeUnknown`."""

from .results import LimitState


class TallyError(Exception):
    """A call has failed."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(reason, message)
        self.reason = reason
        """What went wrong, such as "LIMIT_EXCEEDED". Programs decide by this."""
        self.message = message

    def __str__(self) -> str:
        return self.message


class OutcomeUnknown(TallyError):
    """The call may have taken effect, or may still do so.

    The client has already retried for as long as its timeout allows. Making the call again could
    count twice, unless it has a `msg_id` or a `txn_id`.
    """


class NotApplied(TallyError):
    """The call has had no effect, and never will."""


class Unavailable(NotApplied):
    """No node could take the call in time. It is safe to make it again."""


class NotFound(NotApplied):
    """A stream, a bucket, a counter, a hold or a consumer does not exist."""


class Conflict(NotApplied):
    """A key or a counter is not as the call expects, or a lock is held by another or was lost."""

    val: int | None = None
    """The counter's value, if that is what differs."""


class OutOfBounds(NotApplied):
    """The increment would leave its counter below its `min` or above its `max`."""

    val: int
    """The counter's value."""


class LimitExceeded(NotApplied):
    """The increment would exceed a limit or a rate."""

    subject: str
    limits: tuple[LimitState, ...]
    retry_after: float | None
    """The seconds after which it would pass, or None if it never would."""


class HoldEnded(NotApplied):
    """The hold has ended in another way."""

    state: str
    """How it has ended: "settled", "released" or "expired"."""
