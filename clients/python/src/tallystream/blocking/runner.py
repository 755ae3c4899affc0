"""The background thread, and the means to make a blocking method of an async one."""

import asyncio
import selectors
import socket
import sys
import threading
from collections.abc import Awaitable, Callable
from functools import wraps
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from .._transport.sessions import Process, this_process

P = ParamSpec("P")
T = TypeVar("T")
Inner = TypeVar("Inner")
Outer = TypeVar("Outer")
Inner_co = TypeVar("Inner_co", covariant=True)

_THREAD_NAME = "tallystream"

# A forked child has no threads of its parent, and so starts a loop of its own.
_loops: dict[Process, asyncio.AbstractEventLoop] = {}


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        # With epoll, a forked child would share the kernel's list of this loop's sockets.
        super().__init__(selectors.PollSelector() if hasattr(selectors, "PollSelector") else None)

    async def getaddrinfo(self, host: Any, port: Any, **options: Any) -> Any:
        try:
            return await super().getaddrinfo(host, port, **options)
        except RuntimeError:
            # Once the main thread has ended, as in `atexit`, there is no pool of threads for this.
            return socket.getaddrinfo(host, port, **options)


def _background_loop() -> asyncio.AbstractEventLoop:
    if loop := _loops.get(this_process()):
        return loop
    # A lock could be held at the moment of a fork. So threads race, and the losers close theirs.
    fresh = _Loop()
    loop = _loops.setdefault(this_process(), fresh)
    if loop is fresh:
        threading.Thread(target=loop.run_forever, name=_THREAD_NAME, daemon=True).start()
    else:
        fresh.close()
    return loop


def run(call: Awaitable[T]) -> T:
    """Runs `call` on the background thread, and waits for its result."""
    # A `__del__` can run when that thread has been stopped, or on it. The wait would never end.
    if sys.is_finalizing() or threading.current_thread().name == _THREAD_NAME:
        raise RuntimeError("the client cannot be called from a finalizer; use `atexit` or `with`")

    async def awaited() -> T:
        return await call

    future = asyncio.run_coroutine_threadsafe(awaited(), _background_loop())
    try:
        return future.result()
    finally:
        # The wait may have been interrupted, as by Ctrl-C.
        future.cancel()


class Blocking(Generic[Inner_co]):
    """The plain face of an object of `aio`."""

    def __init__(self, inner: Inner_co) -> None:
        self._inner = inner


def blocking(
    method: Callable[Concatenate[Inner, P], Awaitable[T]],
) -> Callable[Concatenate[Blocking[Inner], P], T]:
    """A method with the parameters and the docstring of `method`, which waits for its result."""
    return blocking_as(lambda result: result, method)


def blocking_as(
    wrap: Callable[[T], Outer], method: Callable[Concatenate[Inner, P], Awaitable[T]]
) -> Callable[Concatenate[Blocking[Inner], P], Outer]:
    """As `blocking`, for a result that `wrap` has to give a plain face too."""

    @wraps(method, assigned=("__name__", "__doc__"))
    def call(self: Blocking[Inner], /, *args: P.args, **kwargs: P.kwargs) -> Outer:
        return wrap(run(method(self._inner, *args, **kwargs)))

    return call
