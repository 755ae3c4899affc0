"""Lets concurrent calls share a request.

Calls of one kind for one stream have a queue. A lone call is sent at once, and those that come
while it is under way go together in the next request. So nobody waits for a batch to fill.
"""

import asyncio
import copy
from collections import deque
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

from ..errors import NotApplied, Unavailable
from . import refusals

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# The most items in a batch, which is what a node takes.
BATCH_ITEMS_MAX = 1024
# A batch ends with the item that takes it to this size.
BATCH_BYTES = 512 << 10
# A larger item could make the request of its whole batch too large. A node takes 1 MiB at most.
ITEM_BYTES_MAX = 2 << 20
# The most calls that wait in one queue.
QUEUED_MAX = 100_000


@dataclass(slots=True)
class Pending(Generic[Item, Answer]):
    """A call that waits for its answer. Its caller may have stopped waiting."""

    item: Item
    size: int
    deadline: float
    answer: asyncio.Future[Answer]

    def succeed(self, answer: Answer) -> None:
        if not self.answer.done():
            self.answer.set_result(answer)

    def fail(self, error: Exception) -> None:
        if not self.answer.done():
            # Each caller adds its own traceback.
            self.answer.set_exception(copy.copy(error))


Send: TypeAlias = Callable[[list[Pending[Item, Answer]], float], Awaitable[None]]
"""Answers each call of a batch by the given deadline. What it raises goes to those left."""


class Batcher:
    def __init__(self, timeout: float) -> None:
        # A batch has the deadline of its first call, so much younger calls stay out of it.
        self._deadline_spread = timeout / 10
        self._queues: dict[Hashable, deque[Pending[Any, Any]]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def submit(
        self, key: Hashable, send: Send[Item, Answer], item: Item, size: int, deadline: float
    ) -> asyncio.Future[Answer]:
        """Queues `item` behind those with the same `key`, whose `send` does the same."""
        if size > ITEM_BYTES_MAX:
            raise NotApplied("MESSAGE_TOO_LARGE", f"it has {size} bytes, and the limit is 1 MiB")
        queue = self._queues.get(key)
        if queue is None:
            queue = self._queues[key] = deque()
            task = asyncio.create_task(self._work_off(key, send))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        elif len(queue) >= QUEUED_MAX:
            raise Unavailable("OVERLOADED", f"{QUEUED_MAX} calls of this client are waiting")

        answer = asyncio.get_running_loop().create_future()
        queue.append(Pending(item, size, deadline, answer))
        return answer

    async def _work_off(self, key: Hashable, send: Send[Item, Answer]) -> None:
        queue = self._queues[key]
        batch: list[Pending[Item, Answer]] = []
        try:
            while batch := self._next_batch(queue):
                try:
                    await send(batch, batch[0].deadline)
                except Exception as error:  # noqa: BLE001 (it goes to the callers)
                    for pending in batch:
                        pending.fail(error)
                # The callers that were answered can then have their next calls in the next batch.
                await asyncio.sleep(0)
        finally:
            # Calls are left only if the task is cancelled, as when its event loop ends.
            del self._queues[key]
            for pending in batch:
                pending.fail(refusals.unknown("the client was stopped"))
            for pending in queue:
                pending.fail(refusals.unavailable("the client was stopped"))

    def _next_batch(self, queue: deque[Pending[Item, Answer]]) -> list[Pending[Item, Answer]]:
        batch: list[Pending[Item, Answer]] = []
        size = 0
        while queue and len(batch) < BATCH_ITEMS_MAX and size < BATCH_BYTES:
            if batch and abs(queue[0].deadline - batch[0].deadline) > self._deadline_spread:
                break
            pending = queue.popleft()
            if not pending.answer.cancelled():
                batch.append(pending)
                size += pending.size
        return batch

    @property
    def is_busy(self) -> bool:
        return bool(self._queues)
