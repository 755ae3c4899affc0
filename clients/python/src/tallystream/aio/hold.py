"""Holds, which are increments that are undone unless somebody settles them in time."""

import asyncio
from collections.abc import Mapping
from datetime import datetime
from functools import partial
from types import TracebackType
from typing import Self

from .._proto import holds_pb2
from .._proto.holds_pb2 import ChangeHoldsRequest, HoldChange
from .._proto.messages_pb2 import Producer
from .._transport import refusals
from .._transport.batching import Pending
from .._transport.methods import CHANGE_HOLDS
from .._transport.node import Node
from .._transport.sessions import Session, Sessions, this_process
from .._units import Duration, nanos_of, number_text, time_of
from ..errors import HoldEnded, TallyError
from ..results import HeldCounter


class AsyncHold:
    """A hold, as of the last answer about it.

    As a context manager, it is released if the block raises, and otherwise settled at the held
    amounts, unless the block has ended it.
    """

    def __init__(self, sessions: Sessions, hold: holds_pb2.Hold) -> None:
        self._sessions = sessions
        self._hold = hold

    @property
    def id(self) -> str:
        return self._hold.id

    @property
    def stream(self) -> str:
        return self._hold.stream

    @property
    def state(self) -> str:
        """One of "open", "settled", "released" and "expired"."""
        return refusals.state_name(self._hold.state)

    @property
    def expires_at(self) -> datetime:
        return time_of(self._hold.expires_at_unix_nanos)

    @property
    def counters(self) -> tuple[HeldCounter, ...]:
        return tuple(HeldCounter._of(counter) for counter in self._hold.counters)

    @property
    def duplicate(self) -> bool:
        """Whether the last call repeated an earlier add or ending, and so changed nothing."""
        return self._hold.duplicate

    def __repr__(self) -> str:
        return f"<hold {self.id!r} in {self.stream}, {self.state}>"

    async def settle(
        self, amounts: Mapping[str, int] | None = None, *, overdraw: bool = False
    ) -> None:
        """Makes the hold final. A counter that `amounts` leaves out keeps its held amount.

        What goes beyond a held amount has to pass its bounds and limits, unless `overdraw` is set.
        """
        settle = holds_pb2.SettleHold(overdraw=overdraw)
        for subject, amount in (amounts or {}).items():
            settle.amounts.add(subject=subject, amount=number_text(amount))
        await self._change(HoldChange(id=self.id, settle=settle))

    async def release(self) -> None:
        """Undoes the hold."""
        await self._change(HoldChange(id=self.id, release=holds_pb2.ReleaseHold()))

    async def extend(self, ttl: Duration) -> None:
        """Keeps the hold open for `ttl` from now."""
        extend = holds_pb2.ExtendHold(ttl_nanos=nanos_of(ttl))
        await self._change(HoldChange(id=self.id, extend=extend))

    async def _change(self, change: HoldChange) -> None:
        session = self._sessions.current()
        self._hold = await change_hold(session, change, session.cluster.deadline(), self.stream)

    async def __aenter__(self) -> Self:
        # The repeat of an id gives the hold as it is now, and the block must not run without one.
        if self.state != "open":
            ended = HoldEnded("HOLD_ENDED", f"hold {self.id!r} is already {self.state}")
            ended.state = self.state
            raise ended
        self._entered_in = this_process()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        # A child that was forked inside the block leaves the hold to its parent.
        if self.state != "open" or self._entered_in != this_process():
            return
        if error is None:
            await self.settle()
        else:
            # The block may have been cancelled, and its task may be cancelled again.
            await asyncio.shield(self._release_after(error))

    async def _release_after(self, error: BaseException) -> None:
        try:
            await self.release()
        except TallyError as failure:
            error.add_note(f"Hold {self.id!r} was not released, and ends with its TTL: {failure}")


async def change_hold(
    session: Session, change: HoldChange, deadline: float, stream: str
) -> holds_pb2.Hold:
    # A full disk refuses a whole request that adds a hold, and must not refuse an ending with it.
    queue = ("hold", stream, change.HasField("add"))
    send = partial(_send, session, stream)
    return await session.batcher.submit(queue, send, change, change.ByteSize(), deadline)


async def _send(
    session: Session,
    stream: str,
    batch: list[Pending[HoldChange, holds_pb2.Hold]],
    deadline: float,
) -> None:
    while batch:
        changes = [pending.item for pending in batch]
        attempt = partial(_attempt, stream, changes)
        response = await session.producers.numbered(stream, attempt, deadline)

        # Changes for which the stream had no room in one step go in another request.
        left_over = []
        for pending, result in zip(batch, response.results, strict=True):
            if result.HasField("hold"):
                pending.succeed(result.hold)
            elif (error := refusals.of_result(result.error)).reason == "OVERLOADED":
                left_over.append(pending)
            else:
                pending.fail(error)
        batch = left_over


async def _attempt(
    stream: str, changes: list[HoldChange], node: Node, producer: Producer
) -> holds_pb2.ChangeHoldsResponse:
    request = ChangeHoldsRequest(stream=stream, changes=changes, producer=producer)
    return await node.call(CHANGE_HOLDS, request)
