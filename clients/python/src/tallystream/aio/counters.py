"""The client's methods for counters, holds and sums."""

import uuid
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Literal, TypeVar, Unpack

from .._proto import counters_pb2, holds_pb2, sums_pb2
from .._proto.messages_pb2 import Producer, Write
from .._transport import methods
from .._transport.methods import Method, Response
from .._transport.node import Node
from .._transport.sessions import Sessions
from .._transport.writes import check_not_reused
from .._units import (
    Duration,
    Moment,
    moment_text,
    nanos_of,
    number_of,
    number_text,
    optional_number_text,
    time_of,
)
from ..errors import NotFound
from ..increments import (
    Increments,
    Terms,
    id_text,
    needs_level_two,
    request_of,
    requests_of,
    write_of,
)
from ..results import Added, Counter, Sum, SumRow
from .hold import AsyncHold, change_hold
from .opening import opens, undone_if_cancelled
from .watch import AsyncWatch, Event, Marker

Change = TypeVar(
    "Change",
    counters_pb2.IncrementAtomicRequest,
    counters_pb2.SetCounterRequest,
    counters_pb2.ResetCounterRequest,
    counters_pb2.DeleteCounterRequest,
)


class CounterMethods:
    """A part of `AsyncClient`. A `stream` is needed only if several have the same subjects."""

    _sessions: Sessions

    async def incr(
        self, subject: str, amount: int = 1, *, msg_id: str | None = None, **terms: Unpack[Terms]
    ) -> Added:
        """Adds `amount` to a counter, if that passes the `terms`.

        The client's own retries count once. A `msg_id` makes a repeat of the whole call count once
        too, as after a crash, within the stream's duplicate window.
        """
        session = self._sessions.current()
        if terms or msg_id is not None:
            request = request_of(subject, amount, terms)
            request.msg_id = id_text(msg_id)
            if needs_level_two(request):
                await session.cluster.require_level_two("a limit, a rate or a time")
            write = write_of(request)
        else:
            write = Write(subject=subject, incr=number_text(amount))
        return Added._of(await session.writes.publish(write, session.cluster.deadline()))

    async def batch(
        self, increments: Increments, *, msg_id: str | None = None, **terms: Unpack[Terms]
    ) -> list[Added]:
        """Makes several increments in one stream, all or none. Each has the `terms`."""
        requests = requests_of(increments, terms)
        if any(map(needs_level_two, requests)):
            await self._sessions.current().cluster.require_level_two("a limit, a rate or a time")
        batch = counters_pb2.IncrementAtomicRequest(increments=requests, msg_id=id_text(msg_id))
        response = await self._change(methods.INCREMENT_ATOMIC, batch, requests[0].subject)
        return [Added._of(check_not_reused(ack)) for ack in response.acks]

    async def dry_run(self, increments: Increments, **terms: Unpack[Terms]) -> list[Added]:
        """Gives the answer that `batch` would give, or raises its refusal, and changes nothing."""
        request = counters_pb2.DryRunRequest(increments=requests_of(increments, terms))
        response = await self._sessions.current().cluster.call(methods.DRY_RUN, request)
        return [Added._of(check_not_reused(ack)) for ack in response.acks]

    async def get(
        self, subject: str, *, at: Moment | None = None, stream: str = ""
    ) -> Counter | None:
        """A counter as it is, or as it was `at` a time. It is None before its first increment."""
        cluster = self._sessions.current().cluster
        try:
            if at is None:
                now = counters_pb2.GetCounterRequest(stream=stream, subject=subject)
                response = await cluster.call(methods.GET_COUNTER, now)
            else:
                time = moment_text(at)
                then = counters_pb2.GetCounterAtRequest(stream=stream, subject=subject, time=time)
                response = await cluster.call(methods.GET_COUNTER_AT, then)
        except NotFound as error:
            if error.reason == "COUNTER_NOT_FOUND":
                return None
            raise
        return Counter._of(response.counter)

    async def value(self, subject: str, *, stream: str = "") -> int:
        """A counter's value, which is 0 before its first increment."""
        counter = await self.get(subject, stream=stream)
        return counter.val if counter else 0

    async def counters(self, filter: str = ">", *, stream: str = "") -> list[Counter]:
        """The counters under `filter`, in the order of their streams and subjects."""
        cluster = self._sessions.current().cluster
        request = counters_pb2.ListCountersRequest(stream=stream, filters=[filter])
        pages = await cluster.pages(methods.LIST_COUNTERS, request)
        return [Counter._of(counter) for page in pages for counter in page.counters]

    async def set(self, subject: str, value: int, *, if_value: int | None = None) -> int:
        """Gives a counter a value, and returns its previous one. This counts in no window."""
        request = counters_pb2.SetCounterRequest(
            subject=subject, value=number_text(value), if_value=optional_number_text(if_value)
        )
        return number_of((await self._change(methods.SET_COUNTER, request, subject)).previous)

    async def reset(self, subject: str) -> int:
        """Sets a counter to zero, removes its stored increments, and returns its previous value."""
        request = counters_pb2.ResetCounterRequest(subject=subject)
        return number_of((await self._change(methods.RESET_COUNTER, request, subject)).previous)

    async def delete(self, subject: str) -> None:
        """Removes a counter, with its stored increments and its totals."""
        request = counters_pb2.DeleteCounterRequest(subject=subject)
        await self._change(methods.DELETE_COUNTER, request, subject)

    async def _change(
        self, method: Method[Change, Response], request: Change, subject: str
    ) -> Response:
        """Makes a call under a producer of the stream that covers `subject`."""
        session = self._sessions.current()
        deadline = session.cluster.deadline()

        async def attempt(node: Node, producer: Producer) -> Response:
            request.producer.CopyFrom(producer)
            return await node.call(method, request)

        call = partial(session.producers.numbered, attempt=attempt, deadline=deadline)
        return await session.producers.in_stream_of(subject, deadline, call)

    @opens
    async def hold(
        self,
        increments: Increments,
        ttl: Duration,
        *,
        id: str | None = None,
        **terms: Unpack[Terms],
    ) -> AsyncHold:
        """Makes the increments now, all or none, and undoes them after `ttl` unless it is settled.

        A repeat of an `id` changes nothing, and gives that hold. The default is a random id.
        """
        requests = requests_of(increments, terms)
        add = holds_pb2.AddHold(increments=requests, ttl_nanos=nanos_of(ttl))
        change = holds_pb2.HoldChange(id=id_text(id) or str(uuid.uuid4()), add=add)

        session = self._sessions.current()
        deadline = session.cluster.deadline()
        call = partial(change_hold, session, change, deadline)

        async def release_if_new(hold: holds_pb2.Hold) -> None:
            if not hold.duplicate:
                await AsyncHold(self._sessions, hold).release()

        adding = session.producers.in_stream_of(requests[0].subject, deadline, call)
        return AsyncHold(self._sessions, await undone_if_cancelled(adding, release_if_new))

    async def get_hold(self, stream: str, id: str) -> AsyncHold:
        """A hold that any process has added. It may have ended."""
        request = holds_pb2.GetHoldRequest(stream=stream, id=id)
        response = await self._sessions.current().cluster.call(methods.GET_HOLD, request)
        return AsyncHold(self._sessions, response.hold)

    async def holds(self, stream: str) -> list[AsyncHold]:
        """The open holds of a stream, in the order of their deadlines."""
        cluster = self._sessions.current().cluster
        request = holds_pb2.ListHoldsRequest(stream=stream)
        pages = await cluster.pages(methods.LIST_HOLDS, request)
        return [AsyncHold(self._sessions, hold) for page in pages for hold in page.holds]

    async def sum(
        self,
        filter: str,
        *,
        start: Moment | None = None,
        end: Moment | None = None,
        by: str = "",
        group_by: int | Sequence[int] | Literal["subject"] = (),
        top: int = 0,
        stream: str = "",
    ) -> Sum:
        """Sums the values under `filter`, or their totals from `start` until just before `end`.

        `by` names a window, and gives a row for each. `group_by` takes positions of tokens, counted
        from 1. `top` keeps only the largest rows.
        """
        request = sums_pb2.SumCountersRequest(
            stream=stream,
            filter=filter,
            from_time=moment_text(start),
            to_time=moment_text(end),
            by=by,
            top=top,
        )
        if group_by == "subject":
            request.group_by_subject = True
        else:
            request.group_by_tokens.extend([group_by] if isinstance(group_by, int) else group_by)
        return await self._sessions.current().cluster.persist(partial(_sum_at, request))

    @opens
    async def watch(self, filter: str = ">", *, stream: str = "") -> AsyncWatch[Counter]:
        """Gives the present counters under `filter`, and then each new value."""
        request = counters_pb2.WatchCountersRequest(stream=stream, filter=filter)

        def read(response: counters_pb2.WatchCountersResponse) -> Iterator[Event[Counter]]:
            was_initial = request.resume.initial or not request.HasField("resume")
            request.resume.CopyFrom(response.position)
            yield from map(Counter._of, response.counters)
            if was_initial and not response.position.initial:
                yield Marker.READY

        watch = AsyncWatch[Counter](self._sessions, methods.WATCH_COUNTERS, request, read)
        return await watch._started()


async def _sum_at(request: sums_pb2.SumCountersRequest, node: Node) -> Sum:
    """A sum is whole only once its total has come, so each attempt begins with no rows."""
    rows = []
    total = None
    async for response in node.responses(methods.SUM_COUNTERS, [request]):
        for row in response.rows:
            start = time_of(row.start_unix_nanos) if row.HasField("start_unix_nanos") else None
            rows.append(SumRow(row.group, start, number_of(row.val)))
        if response.HasField("total"):
            total = response.total
    if total is None:
        raise node.no_answer()
    return Sum(number_of(total.val), tuple(rows), number_of(total.unplaced))
