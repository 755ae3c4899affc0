"""Numbers, times and durations, between Python's types and those of the API."""

import operator
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import TypeAlias

Duration: TypeAlias = float | timedelta
"""A number of seconds, or a timedelta."""

Moment: TypeAlias = datetime | date | str
"""A datetime with a zone, a date in the stream's zone, or either as text."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def number_text(number: int) -> str:
    try:
        whole = operator.index(number)
    except TypeError:
        raise TypeError(
            f"amounts are ints, and not {number!r}; count in the smallest unit, such as cents"
        ) from None
    try:
        return str(whole)
    except ValueError:
        # Python converts at most 4,300 digits between int and str, but any number through Decimal.
        return str(Decimal(whole))


def optional_number_text(number: int | None) -> str:
    return "" if number is None else number_text(number)


def number_of(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        return int(Decimal(text))


def optional_number_of(text: str) -> int | None:
    return number_of(text) if text else None


def seconds_of(duration: Duration) -> float:
    seconds = duration.total_seconds() if isinstance(duration, timedelta) else duration
    if not isinstance(seconds, int | float):
        raise TypeError(f"a duration is a number of seconds or a timedelta, and not {duration!r}")
    if not seconds >= 0:
        raise ValueError(f"a duration cannot be {duration!r}")
    return seconds


def nanos_of(duration: Duration | None) -> int:
    """The duration in nanoseconds. None gives 0, which the API takes for its default."""
    return 0 if duration is None else round(seconds_of(duration) * 1e9)


def moment_text(moment: Moment | None) -> str:
    if moment is None:
        return ""
    if isinstance(moment, datetime) and moment.utcoffset() is None:
        raise ValueError(f"{moment!r} has no time zone, so it could mean several times")
    if moment == "":
        raise ValueError("the time is empty")
    return moment if isinstance(moment, str) else moment.isoformat()


def time_of(unix_nanos: int) -> datetime:
    return _EPOCH + timedelta(microseconds=unix_nanos // 1000)


def optional_time_of(unix_nanos: int) -> datetime | None:
    return time_of(unix_nanos) if unix_nanos else None


def bytes_of(data: bytes | str) -> bytes:
    return data.encode() if isinstance(data, str) else data
