"""How holds, locks and watches begin."""

import asyncio
from collections.abc import Callable, Coroutine, Generator
from contextlib import AbstractAsyncContextManager, suppress
from functools import wraps
from types import TracebackType
from typing import Any, Generic, ParamSpec, TypeVar

from ..errors import TallyError

P = ParamSpec("P")
T = TypeVar("T")
Handle = TypeVar("Handle", bound=AbstractAsyncContextManager[Any, None])


class Opening(Generic[Handle]):
    """A hold, a lock or a watch that is about to begin. Await it, or use it in `async with`."""

    def __init__(self, opening: Coroutine[Any, Any, Handle]) -> None:
        self._opening = opening

    def __await__(self) -> Generator[Any, None, Handle]:
        return self._opening.__await__()

    async def __aenter__(self) -> Handle:
        self._handle = await self._opening
        await self._handle.__aenter__()
        return self._handle

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await self._handle.__aexit__(kind, error, traceback)


def opens(method: Callable[P, Coroutine[Any, Any, Handle]]) -> Callable[P, Opening[Handle]]:
    @wraps(method)
    def begin(*args: P.args, **kwargs: P.kwargs) -> Opening[Handle]:
        return Opening(method(*args, **kwargs))

    return begin


# asyncio keeps only weak references to tasks.
_undoing: set[asyncio.Task[None]] = set()


async def undone_if_cancelled(
    taking: Coroutine[Any, Any, T], undo: Callable[[T], Coroutine[Any, Any, None]]
) -> T:
    """Awaits `taking`. If the caller is cancelled, a background task undoes what it took."""
    task = asyncio.create_task(taking)
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:

        async def give_back() -> None:
            # If this fails, or the client has been closed, the TTL gives it back.
            with suppress(TallyError, RuntimeError):
                await undo(await task)

        undoing = asyncio.create_task(give_back())
        _undoing.add(undoing)
        undoing.add_done_callback(_undoing.discard)
        raise
