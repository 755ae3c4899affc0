"""What calls return. Amounts are ints of any size, and times are datetimes in UTC."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Self

from ._proto import consumers_pb2, counters_pb2, holds_pb2, kv_pb2, limits_pb2, messages_pb2
from ._units import number_of, optional_number_of, optional_time_of, time_of


@dataclass(frozen=True, slots=True)
class LimitState:
    """One limit or rate. In a receipt it includes the increment, and in a refusal it does not."""

    limit: str
    """The limit or the rate as it was given."""
    used: int | None
    """This and `remaining` are None if the stream does not have the limit's total."""
    remaining: int | None
    """The largest amount that would pass now."""
    reset_at: datetime | None
    """When the window ends, or when the rate's bucket is full again."""

    @classmethod
    def _all(cls, states: Iterable[limits_pb2.LimitState]) -> tuple[Self, ...]:
        return tuple(
            cls(
                state.limit,
                optional_number_of(state.used),
                optional_number_of(state.remaining),
                optional_time_of(state.reset_at_unix_nanos),
            )
            for state in states
        )


@dataclass(frozen=True, slots=True)
class Added:
    """The receipt for an increment."""

    val: int
    """The counter's value just after this increment."""
    stream: str
    seq: int
    duplicate: bool
    """The id was seen before. Nothing was added, and `val` and `seq` are those of that time."""
    limits: tuple[LimitState, ...]
    """One for each limit, and then one for each rate."""

    @classmethod
    def _of(cls, ack: messages_pb2.Ack) -> Self:
        limits = LimitState._all(ack.limits) if ack.limits else ()
        return cls(number_of(ack.val), ack.stream, ack.seq, ack.duplicate, limits)


@dataclass(frozen=True, slots=True)
class Published:
    """The receipt for a message."""

    stream: str
    seq: int | None
    """This is None if the stream has no_ack."""
    duplicate: bool
    """The id was seen before. Nothing was stored, and `seq` is that of the first time."""


@dataclass(frozen=True, slots=True)
class WindowTotal:
    """A counter's total in one window."""

    every: str
    start: datetime
    end: datetime
    val: int


@dataclass(frozen=True, slots=True)
class Counter:
    """A counter, with the increment that gave it its value."""

    subject: str
    val: int
    stream: str
    seq: int
    incr: int
    time: datetime
    held: int | None
    """The sum of the open holds, which `val` includes. A watch leaves this and `windows` out."""
    windows: tuple[WindowTotal, ...]
    """The total in the present window of each kind."""

    @classmethod
    def _of(cls, counter: counters_pb2.Counter) -> Self:
        windows = tuple(
            WindowTotal(
                total.every,
                time_of(total.start_unix_nanos),
                time_of(total.end_unix_nanos),
                number_of(total.val),
            )
            for total in counter.windows
        )
        return cls(
            subject=counter.subject,
            val=number_of(counter.val),
            stream=counter.stream,
            seq=counter.seq,
            incr=number_of(counter.incr),
            time=time_of(counter.time_unix_nanos),
            held=optional_number_of(counter.held),
            windows=windows,
        )


@dataclass(frozen=True, slots=True)
class HeldCounter:
    """One counter of a hold."""

    subject: str
    amount: int
    """The amount that is or was held. In a settled hold it is the final amount."""
    val: int
    limits: tuple[LimitState, ...]

    @classmethod
    def _of(cls, counter: holds_pb2.HeldCounter) -> Self:
        amount = number_of(counter.amount)
        return cls(counter.subject, amount, number_of(counter.val), LimitState._all(counter.limits))


@dataclass(frozen=True, slots=True)
class SumRow:
    """The sum of one group, of one window, or of one group in one window."""

    group: str
    """The subject, or the chosen tokens joined by dots. It is empty without `group_by`."""
    start: datetime | None
    """When the window begins. It is None without `by`."""
    val: int


@dataclass(frozen=True, slots=True)
class Sum:
    """A sum over counters, at one point in time."""

    total: int
    rows: tuple[SumRow, ...]
    unplaced: int
    """In an aggregate, what has changed at unknown times. It is not a part of `total`."""


@dataclass(frozen=True, slots=True)
class Entry:
    """One revision of a key: a value, or a marker that says that the key has none."""

    key: str
    value: bytes
    revision: int
    operation: str
    """PUT for a value. A marker is DEL, PURGE, EXPIRED or EVICTED."""
    created: datetime
    expires: datetime | None

    @classmethod
    def _of(cls, entry: kv_pb2.KeyEntry) -> Self:
        return cls(
            key=entry.key,
            value=entry.value,
            revision=entry.revision,
            operation=kv_pb2.KeyOperation.Name(entry.operation).removeprefix("KEY_OPERATION_"),
            created=time_of(entry.created_unix_nanos),
            expires=optional_time_of(entry.expires_unix_nanos),
        )


@dataclass(frozen=True, slots=True)
class Delivery:
    """A message that a consumer has handed to this reader."""

    subject: str
    body: bytes
    headers: tuple[tuple[str, str], ...]
    """Names and values. A name may be repeated."""
    seq: int
    time: datetime
    deliveries: int
    """How often the message has been delivered, counting this time."""
    pending: int
    """How many messages have not been delivered yet."""
    _consumer_seq: int = field(repr=False)

    @classmethod
    def _of(cls, delivery: consumers_pb2.Delivery) -> Self:
        message = delivery.message
        return cls(
            subject=message.subject,
            body=message.body,
            headers=tuple((header.name, header.value) for header in message.headers),
            seq=message.seq,
            time=time_of(message.time_unix_nanos),
            deliveries=delivery.deliveries,
            pending=delivery.pending,
            _consumer_seq=delivery.consumer_seq,
        )
