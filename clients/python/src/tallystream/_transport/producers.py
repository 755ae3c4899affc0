"""Producers, under which a call can be sent any number of times and takes effect once.

A stream issues a producer, and remembers its answer to each of that producer's sequences. A call
has a producer to itself while it lasts, and afterwards that is kept for a later call.

A call can be made again at three levels. Each but the lowest does so only after a `NotApplied`.

- `Cluster.persist` tries another node, when one fails. The producer and its sequence stay the same.
- `numbered` tries another producer, when one has expired or has gone down with its node.
- `in_stream_of` tries another stream, when the one that it knew no longer has the subject.
"""

import asyncio
import re
from collections import deque
from collections.abc import Callable, Coroutine, Iterable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from time import monotonic
from typing import Any, TypeAlias, TypeVar
from weakref import WeakValueDictionary

from .._proto.messages_pb2 import OpenProducerRequest, Producer
from ..errors import NotApplied, Unavailable
from .cluster import RETRY_PAUSE, Cluster, Repeat
from .methods import OPEN_PRODUCER
from .node import Node

T = TypeVar("T")
NumberedAttempt: TypeAlias = Callable[[Node, Producer], Coroutine[Any, Any, T]]

# The most calls under way in one stream, and the most producers kept for it. Further calls wait.
CALLS_MAX = 64
# A producer that has been idle for this many seconds is dropped. Its stream keeps it much longer.
IDLE_TIME_MAX = 60.0
# With these, the stream is gone or no longer covers the subject, or it has forgotten the producer.
_OUTDATED = frozenset({"STREAM_NOT_FOUND", "NO_STREAM_FOR_SUBJECT", "PRODUCER_EXPIRED"})


@dataclass
class _Idle:
    # Its sequence is the next unused one.
    producer: Producer
    since: float


class Producers:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._idle: dict[str, deque[_Idle]] = {}
        # For each stream, the subjects that it covered when a producer was last opened.
        self._subjects: dict[str, re.Pattern[str]] = {}
        # These go by stream, so that one without a quorum holds up no other. A subject's stream may
        # not be known yet, and its first token stands in for that.
        self._finding = WeakValueDictionary[str, asyncio.Lock]()
        self._calls = WeakValueDictionary[str, asyncio.Semaphore]()
        self.calls_under_way = 0

    def _known_stream(self, subject: str) -> str | None:
        for stream, pattern in self._subjects.items():
            if pattern.fullmatch(subject):
                return stream
        return None

    async def in_stream_of(
        self, subject: str, deadline: float, call: Callable[[str], Coroutine[Any, Any, T]]
    ) -> T:
        """Makes `call` with the name of the stream that covers `subject`."""
        self.calls_under_way += 1
        try:
            if stream := self._known_stream(subject):
                try:
                    return await call(stream)
                except NotApplied as error:
                    if error.reason not in _OUTDATED:
                        raise
                    self._subjects.pop(stream, None)
            return await call(await self._find_stream(subject, deadline))
        finally:
            self.calls_under_way -= 1

    async def _find_stream(self, subject: str, deadline: float) -> str:
        """A burst of first calls opens only one producer. None waits for that for long, though."""
        lock = self._finding.setdefault(subject.partition(".")[0], asyncio.Lock())
        async with AsyncExitStack() as held:
            with suppress(TimeoutError):
                async with asyncio.timeout((deadline - monotonic()) / 4):
                    await held.enter_async_context(lock)
            stream = self._known_stream(subject)
            if stream is None:
                stream, producer = await self._open(OpenProducerRequest(subject=subject), deadline)
                self._keep(stream, producer)
            return stream

    async def numbered(
        self, stream: str, attempt: NumberedAttempt[T], deadline: float, sequences: int = 1
    ) -> T:
        """Repeats `attempt` until it has an answer, always under the same `sequences`."""
        turns = self._calls.setdefault(stream, asyncio.Semaphore(CALLS_MAX))
        async with turns:
            while True:
                producer = self._take_idle(stream)
                is_reused = producer is not None
                if producer is None:
                    _, producer = await self._open(OpenProducerRequest(stream=stream), deadline)

                try:
                    return await self._use(stream, producer, attempt, deadline, sequences)
                except Unavailable:
                    # In per_node mode a producer goes down with its node, and a new one may work.
                    if not producer.node or not self._cluster.has_time(deadline):
                        raise
                    await asyncio.sleep(RETRY_PAUSE)
                except NotApplied as error:
                    if error.reason != "PRODUCER_EXPIRED" or not is_reused:
                        raise

    async def _use(
        self,
        stream: str,
        producer: Producer,
        attempt: NumberedAttempt[T],
        deadline: float,
        sequences: int,
    ) -> T:
        is_per_node = producer.node != 0
        try:
            answer = await self._cluster.persist(
                lambda node: attempt(node, producer),
                Repeat.NUMBERED,
                deadline,
                only_if_unknown=is_per_node,
            )
        except NotApplied as error:
            if error.reason in _OUTDATED or (is_per_node and isinstance(error, Unavailable)):
                self._idle.pop(stream, None)
            else:
                self._keep(stream, advanced(producer, sequences, is_floor=True))
            raise
        self._keep(stream, advanced(producer, sequences, is_floor=True))
        return answer

    async def _open(self, request: OpenProducerRequest, deadline: float) -> tuple[str, Producer]:
        opened = await self._cluster.call(OPEN_PRODUCER, request, deadline=deadline)
        self._subjects[opened.stream] = _pattern_of(opened.subjects)
        return opened.stream, Producer(stream_id=opened.stream_id, id=opened.id, node=opened.node)

    def _keep(self, stream: str, producer: Producer) -> None:
        idle = self._idle.setdefault(stream, deque(maxlen=CALLS_MAX))
        idle.append(_Idle(producer, monotonic()))

    def _take_idle(self, stream: str) -> Producer | None:
        idle = self._idle.get(stream)
        if idle and monotonic() - idle[-1].since < IDLE_TIME_MAX:
            return idle.pop().producer
        self._idle.pop(stream, None)
        return None


def advanced(producer: Producer, sequences: int, *, is_floor: bool = False) -> Producer:
    """`producer`, so many sequences on. With `is_floor`, the earlier answers may be forgotten."""
    sequence = producer.sequence + sequences
    return Producer(
        stream_id=producer.stream_id,
        id=producer.id,
        node=producer.node,
        sequence=sequence,
        floor=sequence if is_floor else producer.floor,
    )


def _pattern_of(filters: Iterable[str]) -> re.Pattern[str]:
    wildcards = {"*": r"[^.]+", ">": r".+"}
    patterns = (
        r"\.".join(wildcards.get(token) or re.escape(token) for token in filter.split("."))
        for filter in filters
    )
    # The first alternative matches nothing, for a stream that has no subjects.
    return re.compile("|".join(["(?!)", *patterns]))
