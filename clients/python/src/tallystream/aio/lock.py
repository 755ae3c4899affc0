"""Locks. A lock is a key with a TTL, which its holder keeps renewing."""

import asyncio
from time import monotonic
from types import TracebackType
from typing import Self

from .._proto import streams_pb2
from .._transport import refusals
from .._transport.node import abandon
from .._transport.sessions import this_process
from ..errors import Conflict, NotApplied, OutcomeUnknown, TallyError
from .keys import Keys

# The TTLs that a lock may have, in seconds.
TTL_MIN = 0.1
TTL_MAX = 365 * 24 * 3600


class AsyncLock:
    """A lock that is renewed in the background, until it is released or lost.

    A process can be paused right after it has checked `is_held`. So whatever the lock protects has
    to refuse a `fence` that is lower than one that it has already seen.
    """

    def __init__(self, keys: Keys, key: str, ttl: float, fence: int, sent_at: float) -> None:
        self.key = key
        self.fence = fence
        """No other holder of the key has had this number, and every later one has a higher."""
        self._keys = keys
        self._ttl = ttl
        self._held_until = self._safe_expiry(sent_at)
        self._is_released = False
        self._process = this_process()
        self._renewer: asyncio.Task[None] | None = None

    @classmethod
    async def _take(cls, keys: Keys, key: str, holder: bytes, ttl: float) -> Self | None:
        if not TTL_MIN <= ttl <= TTL_MAX:
            raise ValueError("a lock's TTL is from 100 ms to a year")
        config = keys.config
        if (
            config.storage == streams_pb2.STORAGE_MEMORY
            or config.discard == streams_pb2.DISCARD_OLD
        ):
            flaw = "a bucket with memory storage or discard old could drop a lock that is held"
            raise NotApplied("BAD_REQUEST", flaw)

        sent_at = monotonic()
        try:
            lock = cls(
                keys, key, ttl, await keys.write(key, holder, {}, ttl, if_absent=True), sent_at
            )
            # After a slow answer little of the TTL may be left.
            if monotonic() - sent_at > ttl / 2:
                await lock._renew_after_put()
        except Conflict:
            return None
        lock._renewer = asyncio.create_task(lock._keep_renewing())
        return lock

    def _safe_expiry(self, sent_at: float) -> float:
        """The server starts the TTL later than `sent_at`, but its clock may run faster."""
        return sent_at + 0.9 * self._ttl

    async def _renew(self) -> float:
        """Starts the TTL anew, and returns until when the lock is then certain to be held."""
        sent_at = monotonic()
        headers = {"Tally-Renew": "true", "Tally-Expected-Fence": str(self.fence)}
        await self._keys.write(self.key, b"", headers, self._ttl)
        return self._safe_expiry(sent_at)

    async def _renew_after_put(self) -> None:
        try:
            self._held_until = await self._renew()
        except Conflict:
            raise
        except NotApplied as error:
            # The put stands until its TTL ends, so the call as a whole has had an effect.
            raise OutcomeUnknown(error.reason, error.message) from None
        if not self.is_held:
            raise refusals.unknown("the cluster answers too slowly for so short a TTL")

    async def _keep_renewing(self) -> None:
        try:
            while self.is_held:
                await asyncio.sleep(self._held_until - 0.6 * self._ttl - monotonic())
                try:
                    async with asyncio.timeout(self._held_until - monotonic()):
                        held_until = await self._renew()
                except (Conflict, TimeoutError, RuntimeError):
                    return
                except TallyError:
                    await asyncio.sleep(self._ttl / 50)
                else:
                    # Even a success can be too late: the holder may have seen the lock as lost.
                    if self.is_held:
                        self._held_until = held_until
        finally:
            self._held_until = 0

    @property
    def is_held(self) -> bool:
        """This turns false as soon as the server may have let the key go, and then stays so."""
        return monotonic() < self._held_until and self._process == this_process()

    async def release(self) -> None:
        """Gives the lock up. It raises `Conflict` if the lock had already been lost."""
        # A forked child leaves the lock to its parent.
        if self._is_released or self._process != this_process():
            return
        self._held_until = 0
        if self._renewer:
            abandon(self._renewer)
        headers = {"KV-Operation": "DEL", "Tally-Expected-Fence": str(self.fence)}
        try:
            await self._keys.write(self.key, b"", headers, self._ttl)
        except Conflict as lost:
            raise Conflict(lost.reason, f"the lock {self.key!r} had been lost: {lost}") from None
        self._is_released = True

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            await self.release()
        except TallyError as failure:
            if error is None:
                raise
            error.add_note(f"The lock {self.key!r} was not released: {failure}")
