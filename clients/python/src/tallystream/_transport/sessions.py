"""Gives each process and event loop its own connections and producers.

Two processes that shared a producer would give their writes the same sequences. So a forked child
begins anew. It never touches what it has inherited, since closing that would disturb its parent.
"""

import asyncio
import os
import weakref
from typing import TypeAlias

from .batching import Batcher
from .cluster import RETRY_PAUSE, Cluster
from .producers import Producers
from .settings import Settings
from .writes import Writes

Process: TypeAlias = tuple[int, int]

_forks = 0
# The sessions of a parent process, whose sockets must not be finalized here.
_inherited: list["Session"] = []


def _count_fork() -> None:
    global _forks
    _forks += 1


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_count_fork)


def this_process() -> Process:
    """A process id alone may be that of a dead ancestor, and not every fork runs Python's hooks."""
    return os.getpid(), _forks


class Session:
    """All that a client keeps in one event loop of one process."""

    def __init__(self, settings: Settings) -> None:
        self.cluster = Cluster(settings)
        self.producers = Producers(self.cluster)
        self.batcher = Batcher(settings.timeout)
        self.writes = Writes(self.producers, self.batcher)

    async def finish_writes(self) -> None:
        """Waits for the writes that have begun. Each ends by its deadline."""
        while self.producers.calls_under_way or self.batcher.is_busy:
            await asyncio.sleep(RETRY_PAUSE)


_ByLoop: TypeAlias = dict[tuple[Process, asyncio.AbstractEventLoop], Session]


class Sessions:
    """The sessions of one client. A thread adds only that of its own loop, so none needs a lock."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._by_loop: _ByLoop = {}
        self._is_closed = False
        self._close_all = weakref.finalize(self, _close_all, self._by_loop)

    def current(self) -> Session:
        if self._is_closed:
            raise RuntimeError("the client has been closed")
        key = (this_process(), asyncio.get_running_loop())
        session = self._by_loop.get(key)
        if session is None:
            self._forget_closed_loops()
            session = self._by_loop[key] = Session(self.settings)
        return session

    def _forget_closed_loops(self) -> None:
        for process, loop in list(self._by_loop):
            if process == this_process() and loop.is_closed():
                self._by_loop.pop((process, loop), None)

    async def close(self) -> None:
        if self._is_closed:
            return
        session = self.current()
        self._is_closed = True
        try:
            await session.finish_writes()
        finally:
            session.cluster.close()
            self._close_all()


def _close_all(by_loop: _ByLoop) -> None:
    for (process, loop), session in list(by_loop.items()):
        if process != this_process():
            _inherited.append(session)
        elif not loop.is_closed():
            loop.call_soon_threadsafe(session.cluster.close)
