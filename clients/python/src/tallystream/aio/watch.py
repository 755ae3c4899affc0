"""Watches, which go on at another node with no gap and no repeat when theirs fails."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Callable, Iterable
from enum import Enum, auto
from typing import Any, Generic, NamedTuple, Self, TypeAlias, TypeVar

from .._transport.cluster import RETRY_PAUSE
from .._transport.methods import Method, Request, Response
from .._transport.node import Node, abandon
from .._transport.sessions import Sessions
from .._units import Duration, seconds_of
from ..errors import TallyError

T = TypeVar("T")


class Marker(Enum):
    READY = auto()
    """The values that the watch began with have all come."""


Event: TypeAlias = T | Marker | TallyError


class _Call(NamedTuple):
    """A watch's present call."""

    node: Node
    responses: AsyncGenerator[Any, None]

    async def next_response(self) -> Any:
        response = await anext(self.responses, None)
        if response is None:
            raise self.node.no_answer()
        return response


class AsyncWatch(Generic[T]):
    """Gives the present values, and then each new one. It holds at most one page of them."""

    def __init__(
        self,
        sessions: Sessions,
        method: Method[Request, Response],
        request: Request,
        read: Callable[[Response], Iterable[Event[T]]],
    ) -> None:
        """`read` gives the events of a response. It also writes the response's position into
        `request`, so that the next call, if one is needed, goes on from there."""
        self._sessions = sessions
        self._session = sessions.current()
        self._open: Callable[[Node], AsyncGenerator[Any, None]]
        self._open = lambda node: node.responses(method, [request])
        self._read: Callable[[Any], Iterable[Event[T]]] = read
        self._call: _Call | None = None
        self._receiving: asyncio.Task[None] | None = None
        self._events: deque[Event[T]] = deque()
        self._is_ready = False
        self._is_closed = False

    async def _started(self) -> Self:
        """Returns once the starting point is fixed, so that the watch sees every later write."""
        self._events.extend(self._read(await self._next_response()))
        return self

    async def initial(self) -> list[T]:
        """Takes what is left of the values that the watch began with. Only new ones follow."""
        items: list[T] = []
        try:
            while not self._is_ready and (event := await self._next_event()) is not None:
                if not isinstance(event, Marker):
                    items.append(event)
        except BaseException:
            # The next call begins with them again.
            self._events.extendleft(reversed(items))
            raise
        return items

    async def next(self, timeout: Duration | None = None) -> T | None:
        """The next value, or None if `timeout` passes or the watch is closed.

        After an exception, calling it again goes on with the watch.
        """
        limit = asyncio.timeout(None if timeout is None else seconds_of(timeout))
        try:
            async with limit:
                while isinstance(event := await self._next_event(), Marker):
                    pass
                return event
        except TimeoutError:
            return None

    async def _next_event(self) -> T | Marker | None:
        while not self._is_closed and not self._events:
            if self._sessions.current() is not self._session:
                raise RuntimeError("a watch stays in the process and event loop that began it")
            # This task outlives a caller that is cancelled, so nothing that arrives is lost.
            if self._receiving is None or self._receiving.done():
                self._receiving = asyncio.create_task(self._receive())
            receiving = self._receiving
            await asyncio.wait([receiving])
            if not receiving.cancelled():
                receiving.result()
        if self._is_closed:
            return None

        event = self._events.popleft()
        if isinstance(event, TallyError):
            raise event
        self._is_ready |= event is Marker.READY
        return event

    async def _receive(self) -> None:
        try:
            self._events.extend(self._read(await self._next_response()))
        except TallyError as error:
            self._events.append(error)

    async def _next_response(self) -> Any:
        if self._call:
            try:
                return await self._call.node.attend(self._call.next_response())
            except TallyError:
                # If its cause lasts, the next call reports it.
                self._call = None
                await asyncio.sleep(RETRY_PAUSE)
        self._call, first = await self._session.cluster.persist(self._begin_call)
        return first

    async def _begin_call(self, node: Node) -> tuple[_Call, Any]:
        """A node sends a first response or an error at once, so the retry loop sees that error."""
        call = _Call(node, self._open(node))
        return call, await call.next_response()

    async def close(self) -> None:
        """Ends the watch, and with it any loop that waits for its values."""
        self._is_closed = True
        # asyncio closes the generator of the call once nothing refers to it.
        self._call = None
        if self._receiving:
            abandon(self._receiving)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        item = await self.next()
        if item is None:
            raise StopAsyncIteration
        return item

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
