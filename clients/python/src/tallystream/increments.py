"""An amount for a counter, with the conditions that it has to pass."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import TypeAlias, TypedDict, Unpack

from ._proto.counters_pb2 import IncrementRequest
from ._proto.messages_pb2 import Write
from ._units import moment_text, number_text, optional_number_text


class Terms(TypedDict, total=False):
    """The conditions of an increment. All of them pass, or nothing changes."""

    min: int | None
    """The lowest that the new value may be."""
    max: int | None
    """The highest that the new value may be."""
    limits: str | Sequence[str]
    """Limits such as "100/minute" or "10000/since:2026-01-17"."""
    rates: str | Sequence[str]
    """Rates such as "5/1m", or "5/1m:10" with a burst."""
    time: datetime | str | None
    """When it counts in the windows. The default is now."""
    txn_id: str | None
    """An id that counts once among the counter's last transactions."""


class Increment:
    """One increment of a batch or of a hold, with terms of its own."""

    def __init__(self, subject: str, amount: int = 1, **terms: Unpack[Terms]) -> None:
        self.subject = subject
        self.amount = amount
        self.terms = terms

    def __repr__(self) -> str:
        terms = "".join(f", {name}={value!r}" for name, value in self.terms.items())
        return f"Increment({self.subject!r}, {self.amount!r}{terms})"


Increments: TypeAlias = Mapping[str, int] | Iterable[Increment]
"""An amount for each subject, or increments that have terms of their own."""


def listed(texts: str | Sequence[str]) -> Sequence[str]:
    """A text is a sequence too, and would otherwise be taken letter by letter."""
    if not isinstance(texts, Iterable):
        raise TypeError(f"expected a text or a list of texts, and not {texts!r}")
    return [texts] if isinstance(texts, str) else texts


def id_text(id: str | None) -> str:
    """The API takes an empty id for none, and the write would then count on every repeat."""
    if not isinstance(id, str | None):
        raise TypeError(f"an id is a text, and not {id!r}")
    if id == "":
        raise ValueError("an id cannot be empty")
    return "" if id is None else id


def request_of(subject: str, amount: int, terms: Terms) -> IncrementRequest:
    # Python does not check these names, and a misspelt limit must not be dropped.
    if unknown := terms.keys() - Terms.__optional_keys__:
        known = ", ".join(sorted(Terms.__optional_keys__))
        raise TypeError(f"an increment has no {min(unknown)!r}; it can have {known}")
    return IncrementRequest(
        subject=subject,
        amount=number_text(amount),
        min=optional_number_text(terms.get("min")),
        max=optional_number_text(terms.get("max")),
        limits=listed(terms.get("limits", ())),
        rates=listed(terms.get("rates", ())),
        time=moment_text(terms.get("time")),
        txn_id=id_text(terms.get("txn_id")),
    )


def requests_of(increments: Increments, shared: Terms) -> list[IncrementRequest]:
    """Each increment has the `shared` terms, except for those that it gives itself."""
    if isinstance(increments, Mapping):
        requests = [request_of(subject, amount, shared) for subject, amount in increments.items()]
    else:
        requests = [
            request_of(increment.subject, increment.amount, shared | increment.terms)
            for increment in increments
        ]
    if not requests:
        raise ValueError("there is no increment")
    return requests


def needs_level_two(request: IncrementRequest) -> bool:
    return bool(request.limits or request.rates or request.time)


def write_of(request: IncrementRequest) -> Write:
    """The increment as a message, whose headers are its terms. Batches consist of those."""
    write = Write(subject=request.subject, incr=request.amount)
    for name, value in (
        ("Nats-Msg-Id", request.msg_id),
        ("Tally-Txn-Id", request.txn_id),
        ("Tally-Min", request.min),
        ("Tally-Max", request.max),
        ("Tally-Time", request.time),
    ):
        if value:
            write.headers.add(name=name, value=value)
    for limit in request.limits:
        write.headers.add(name="Tally-Limit", value=limit)
    for rate in request.rates:
        write.headers.add(name="Tally-Rate", value=rate)
    return write
