"""Sends single writes, in batches that are numbered under a producer."""

from functools import partial
from itertools import groupby
from typing import TypeAlias

from .._proto.messages_pb2 import (
    Ack,
    Producer,
    PublishBatchesRequest,
    PublishBatchesResponse,
    Write,
)
from ..errors import NotApplied, OutcomeUnknown, TallyError
from . import refusals
from .batching import Batcher, Pending
from .methods import PUBLISH_BATCHES
from .node import Node
from .producers import Producers, advanced

Batch: TypeAlias = list[Pending[Write, Ack]]


class Writes:
    def __init__(self, producers: Producers, batcher: Batcher) -> None:
        self._producers = producers
        self._batcher = batcher

    async def publish(self, write: Write, deadline: float) -> Ack:
        """Stores `write` in the stream that covers its subject."""
        publish = partial(self.publish_to, write, deadline)
        return await self._producers.in_stream_of(write.subject, deadline, publish)

    async def publish_to(self, write: Write, deadline: float, stream: str) -> Ack:
        send = partial(self._send, stream)
        ack = await self._batcher.submit(("write", stream), send, write, write.ByteSize(), deadline)
        # The acks of a producer's batch do not name their stream.
        ack.stream = stream
        return check_not_reused(ack)

    async def _send(self, stream: str, batch: Batch, deadline: float) -> None:
        await self._producers.numbered(stream, partial(_attempt, batch), deadline, len(batch))


def check_not_reused(ack: Ack) -> Ack:
    """Refuses a write that was dropped because its id first stood for another."""
    if ack.mismatch:
        message = f"the id was first used for another write, message {ack.seq}; give this a new id"
        raise NotApplied("ID_REUSED", message)
    return ack


async def _attempt(batch: Batch, node: Node, producer: Producer) -> None:
    """Sends the writes that have no answer yet. If any still has none afterwards, it raises why."""
    requests = _unanswered(batch, producer)
    if not requests:
        return

    failures: list[TallyError] = []
    results_due = sum(len(request.writes) for request in requests)
    try:
        async for response in node.responses(PUBLISH_BATCHES, requests):
            results_due -= len(response.results)
            failures += _hand_out(response, batch)
        if results_due:
            raise node.no_answer()
    except TallyError as error:
        failures.append(error)

    # If any write may have been applied, the retry loop has to know, whatever else went wrong.
    if failures:
        raise max(failures, key=lambda failure: isinstance(failure, OutcomeUnknown))


def _hand_out(response: PublishBatchesResponse, batch: Batch) -> list[TallyError]:
    """Gives callers their final answers, and returns the errors that are not final."""
    failures = []
    for place, result in enumerate(response.results, start=response.id):
        if result.HasField("ack"):
            batch[place].succeed(result.ack)
            continue
        error = refusals.of_result(result.error)
        if error.reason in refusals.TRANSIENT or error.reason in refusals.UNSEEN:
            failures.append(error)
        else:
            batch[place].fail(error)
    return failures


def _unanswered(batch: Batch, producer: Producer) -> list[PublishBatchesRequest]:
    """A request for each run of unanswered writes. A write's sequence goes by its place."""
    requests = []
    place = 0
    for is_answered, run in groupby(batch, key=lambda pending: pending.answer.done()):
        writes = [pending.item for pending in run]
        if not is_answered:
            first = advanced(producer, place)
            requests.append(PublishBatchesRequest(id=place, writes=writes, producer=first))
        place += len(writes)
    return requests
