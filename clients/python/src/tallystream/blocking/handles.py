"""Holds, watches, locks, buckets and consumers for plain programs."""

from collections.abc import Iterator
from datetime import datetime
from types import TracebackType
from typing import Generic, Self, TypeVar

from .._units import Duration
from ..aio import AsyncBucket, AsyncConsumer, AsyncHold, AsyncLock, AsyncWatch
from ..aio.consumer import CALL_WAIT_MAX
from ..results import Delivery, Entry, HeldCounter
from .runner import Blocking, blocking, blocking_as, run

T = TypeVar("T")
Handle = TypeVar("Handle", AsyncHold, AsyncLock)


class _Managed(Blocking[Handle]):
    """A handle that a `with` block ends."""

    def __enter__(self) -> Self:
        run(self._inner.__aenter__())
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        run(self._inner.__aexit__(kind, error, traceback))


class Hold(_Managed[AsyncHold]):
    """A hold, as of the last answer about it.

    As a context manager, it is released if the block raises, and otherwise settled at the held
    amounts, unless the block has ended it.
    """

    settle = blocking(AsyncHold.settle)
    release = blocking(AsyncHold.release)
    extend = blocking(AsyncHold.extend)

    @property
    def id(self) -> str:
        return self._inner.id

    @property
    def stream(self) -> str:
        return self._inner.stream

    @property
    def state(self) -> str:
        """One of "open", "settled", "released" and "expired"."""
        return self._inner.state

    @property
    def expires_at(self) -> datetime:
        return self._inner.expires_at

    @property
    def counters(self) -> tuple[HeldCounter, ...]:
        return self._inner.counters

    @property
    def duplicate(self) -> bool:
        """Whether the last call repeated an earlier add or ending, and so changed nothing."""
        return self._inner.duplicate

    def __repr__(self) -> str:
        return repr(self._inner)


class Lock(_Managed[AsyncLock]):
    """A lock that is renewed in the background, until it is released or lost."""

    release = blocking(AsyncLock.release)

    @property
    def key(self) -> str:
        return self._inner.key

    @property
    def fence(self) -> int:
        """No other holder of the key has had this number, and every later one has a higher."""
        return self._inner.fence

    @property
    def is_held(self) -> bool:
        """This turns false as soon as the server may have let the key go, and then stays so."""
        return self._inner.is_held


class Watch(Blocking[AsyncWatch[T]], Generic[T]):
    """Gives the present values, and then each new one."""

    def initial(self) -> list[T]:
        """Takes what is left of the values that the watch began with. Only new ones follow."""
        return run(self._inner.initial())

    def next(self, timeout: Duration | None = None) -> T | None:
        """The next value, or None if `timeout` passes or the watch is closed."""
        return run(self._inner.next(timeout))

    def close(self) -> None:
        """Ends the watch. Another thread can end a loop over it in this way."""
        run(self._inner.close())

    def __iter__(self) -> Iterator[T]:
        while (item := self.next()) is not None:
            yield item

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Bucket(Blocking[AsyncBucket]):
    """The keys of one bucket. A value that is given as text is stored as UTF-8."""

    get = blocking(AsyncBucket.get)
    put = blocking(AsyncBucket.put)
    delete = blocking(AsyncBucket.delete)
    entries = blocking(AsyncBucket.entries)
    watch = blocking_as(Watch[Entry], AsyncBucket.watch)
    lock = blocking_as(Lock, AsyncBucket.lock)

    @property
    def name(self) -> str:
        return self._inner.name


class Consumer(Blocking[AsyncConsumer]):
    """A reader of one consumer. What it does not acknowledge in time is delivered again."""

    fetch = blocking(AsyncConsumer.fetch)
    ack = blocking(AsyncConsumer.ack)
    nak = blocking(AsyncConsumer.nak)
    progress = blocking(AsyncConsumer.progress)
    term = blocking(AsyncConsumer.term)

    @property
    def stream(self) -> str:
        return self._inner.stream

    @property
    def name(self) -> str:
        return self._inner.name

    def __iter__(self) -> Iterator[Delivery]:
        while True:
            yield from self.fetch(wait=CALL_WAIT_MAX)
