"""Turns a node's errors into exceptions, and says what each reason means for a retry."""

from google.rpc.error_details_pb2 import ErrorInfo
from grpclib import GRPCError, Status

from .._proto import errors_pb2, limits_pb2
from .._units import number_of, optional_number_of
from ..errors import (
    Conflict,
    HoldEnded,
    LimitExceeded,
    NotApplied,
    NotFound,
    OutcomeUnknown,
    OutOfBounds,
    TallyError,
    Unavailable,
)
from ..results import LimitState

# With these, the same request may fare differently on another try.
TRANSIENT = frozenset({"OUTCOME_UNKNOWN", "UNAVAILABLE", "OVERLOADED"})
# With these, the stream has not looked for an earlier copy of the request, or no longer can.
UNSEEN = frozenset(
    {
        "UNAUTHENTICATED",
        "PERMISSION_DENIED",
        "DISK_FULL",
        "MEMORY_FULL",
        "UNSUPPORTED",
        "UPGRADE_REQUIRED",
        "PRODUCER_EXPIRED",
        "STREAM_NOT_FOUND",
    }
)


def unknown(message: str) -> OutcomeUnknown:
    return OutcomeUnknown("OUTCOME_UNKNOWN", message)


def unavailable(message: str) -> Unavailable:
    return Unavailable("UNAVAILABLE", message)


def of_result(error: errors_pb2.Error) -> TallyError:
    """The error of one item of a batch."""
    reason = errors_pb2.Reason.DESCRIPTOR.values_by_number.get(error.reason)
    # A later release may have a reason that this client does not know. It is a refusal too.
    name = reason.name.removeprefix("REASON_") if reason else "UNSPECIFIED"
    return _exception(name, error.message, error.val, state_name(error.hold_state), error.exceeded)


def of_status(status: GRPCError, address: str) -> TallyError:
    """The error of a whole call. One that no node has described may be that of a proxy."""
    details = {type(detail): detail for detail in status.details or ()}
    info = details.get(ErrorInfo)
    message = status.message or status.status.name
    if info and info.domain == "tallystream":
        exceeded = details.get(limits_pb2.LimitExceeded, limits_pb2.LimitExceeded())
        facts = info.metadata
        return _exception(info.reason, message, facts["val"], facts["state"], exceeded)
    if status.status is Status.UNIMPLEMENTED:
        advice = "is it the --listen address of a node of release 0.2 or later?"
        return NotApplied("UNSUPPORTED", f"{address} does not have this call; {advice}")
    if status.status is Status.OUT_OF_RANGE:
        return NotApplied("MESSAGE_TOO_LARGE", message)
    return unknown(f"the call to {address} broke: {message}")


def state_name(state: errors_pb2.HoldState) -> str:
    return errors_pb2.HoldState.Name(state).removeprefix("HOLD_STATE_").lower()


def _exception(
    reason: str, message: str, val: str, state: str, exceeded: limits_pb2.LimitExceeded
) -> TallyError:
    match reason:
        case "OUTCOME_UNKNOWN":
            return OutcomeUnknown(reason, message)
        case "UNAVAILABLE" | "OVERLOADED":
            return Unavailable(reason, message)
        case "LIMIT_EXCEEDED":
            limited = LimitExceeded(reason, message)
            limited.subject = exceeded.subject
            limited.limits = LimitState._all(exceeded.limits)
            has_wait = exceeded.HasField("retry_after_ms")
            limited.retry_after = exceeded.retry_after_ms / 1000 if has_wait else None
            return limited
        case "OUT_OF_BOUNDS":
            out_of_bounds = OutOfBounds(reason, message)
            out_of_bounds.val = number_of(val)
            return out_of_bounds
        case "HOLD_ENDED":
            ended = HoldEnded(reason, message)
            ended.state = state
            return ended
        case "WRONG_LAST_SEQUENCE" | "WRONG_FENCE" | "WRONG_VALUE":
            conflict = Conflict(reason, message)
            conflict.val = optional_number_of(val)
            return conflict
        case _ if reason.endswith("_NOT_FOUND") or reason == "NO_STREAM_FOR_SUBJECT":
            return NotFound(reason, message)
        case _:
            return NotApplied(reason, message)
