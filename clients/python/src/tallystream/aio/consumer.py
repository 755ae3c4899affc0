"""Consumers, which deliver a stream's messages to workers. Each delivery goes to one of them."""

import secrets
from collections.abc import AsyncIterator
from functools import partial
from time import monotonic

from .._proto import consumers_pb2
from .._proto.consumers_pb2 import Acknowledgement, AcknowledgeRequest, FetchRequest, Reader
from .._transport.batching import Pending
from .._transport.cluster import Cluster, Repeat
from .._transport.methods import ACKNOWLEDGE, FETCH
from .._transport.sessions import Sessions
from .._units import Duration, nanos_of, seconds_of
from ..results import Delivery

# A long wait is split into calls of at most this many seconds. Each has its own deadline, so a
# failure late in the wait still leaves time for retries.
CALL_WAIT_MAX = 5.0


class AsyncConsumer:
    """A reader of one consumer. What it does not acknowledge in time is delivered again."""

    def __init__(self, sessions: Sessions, info: consumers_pb2.ConsumerInfo) -> None:
        self.stream = info.stream
        self.name = info.config.name
        self._sessions = sessions
        # With the id, a late acknowledgement cannot reach a new consumer of the same name.
        self._consumer = consumers_pb2.ConsumerRef(stream=self.stream, name=self.name, id=info.id)

    async def fetch(self, batch: int = 1, *, wait: Duration = 0) -> list[Delivery]:
        """Takes up to `batch` deliveries. If there is none, it waits up to `wait` for some."""
        if batch < 1:
            raise ValueError("a batch is at least 1")
        cluster = self._sessions.current().cluster
        give_up_at = monotonic() + seconds_of(wait)
        while True:
            call_wait = min(CALL_WAIT_MAX, max(0, give_up_at - monotonic()))
            # A repeat under this reader gets back the deliveries that a failed attempt has lost.
            reader = Reader(id=1 + secrets.randbelow(2**32 - 1), received=0)
            request = FetchRequest(
                consumer=self._consumer, batch=batch, wait=nanos_of(call_wait), reader=reader
            )
            response = await cluster.call(FETCH, request, deadline=cluster.deadline() + call_wait)
            if response.deliveries or monotonic() >= give_up_at:
                return [Delivery._of(delivery) for delivery in response.deliveries]

    async def __aiter__(self) -> AsyncIterator[Delivery]:
        """Takes one delivery after another, so that none waits here while another worker idles."""
        while True:
            for delivery in await self.fetch(wait=CALL_WAIT_MAX):
                yield delivery

    async def ack(self, delivery: Delivery) -> None:
        """Says that the message has been processed."""
        await self._answer(delivery, consumers_pb2.ACK_KIND_ACK)

    async def nak(self, delivery: Delivery, *, delay: Duration | None = None) -> None:
        """Has the message delivered again, after `delay`."""
        await self._answer(delivery, consumers_pb2.ACK_KIND_NAK, delay)

    async def progress(self, delivery: Delivery) -> None:
        """Says that the work goes on, which starts the consumer's `ack_wait` anew."""
        await self._answer(delivery, consumers_pb2.ACK_KIND_PROGRESS)

    async def term(self, delivery: Delivery, *, reason: str = "") -> None:
        """Has the message never delivered again. `reason` goes into its dead letter."""
        if not reason:
            return await self._answer(delivery, consumers_pb2.ACK_KIND_TERM)

        # It is sent alone, so that a reason which is refused fails no other acknowledgement.
        cluster = self._sessions.current().cluster
        await cluster.require_level_two("a reason for a term")
        request = AcknowledgeRequest(
            consumer=self._consumer,
            acks=[Acknowledgement(stream_seq=delivery.seq, kind=consumers_pb2.ACK_KIND_TERM)],
            term_reasons={delivery.seq: reason},
        )
        await cluster.call(ACKNOWLEDGE, request, Repeat.IDEMPOTENT)

    async def _answer(
        self, delivery: Delivery, kind: consumers_pb2.AckKind, delay: Duration | None = None
    ) -> None:
        ack = Acknowledgement(
            stream_seq=delivery.seq,
            consumer_seq=delivery._consumer_seq,
            kind=kind,
            delay=nanos_of(delay),
        )
        session = self._sessions.current()
        queue = ("ack", self.stream, self.name, self._consumer.id)
        send = partial(self._send, session.cluster)
        await session.batcher.submit(queue, send, ack, ack.ByteSize(), session.cluster.deadline())

    async def _send(
        self, cluster: Cluster, batch: list[Pending[Acknowledgement, None]], deadline: float
    ) -> None:
        acks = [pending.item for pending in batch]
        request = AcknowledgeRequest(consumer=self._consumer, acks=acks)
        await cluster.call(ACKNOWLEDGE, request, Repeat.IDEMPOTENT, deadline)
        for pending in batch:
            pending.succeed(None)
