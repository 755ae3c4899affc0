"""Lets a method's result be awaited, or entered with `async with` and no `await`."""

from collections.abc import Callable, Coroutine, Generator
from contextlib import AbstractAsyncContextManager
from functools import wraps
from types import TracebackType
from typing import Any, Generic, ParamSpec, TypeVar

P = ParamSpec("P")
Handle = TypeVar("Handle", bound=AbstractAsyncContextManager[Any, None])


class Opening(Generic[Handle]):
    """A hold, a lock or a watch that is about to begin."""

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
