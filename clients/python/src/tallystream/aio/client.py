"""The client itself, with its methods for streams, messages, buckets and consumers."""

import os
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, Literal, Self

from .._proto import consumers_pb2, kv_pb2, streams_pb2
from .._proto.messages_pb2 import Header, Write
from .._transport import methods
from .._transport.cluster import Repeat
from .._transport.sessions import Sessions
from .._transport.settings import Settings
from .._units import Duration, Moment, bytes_of, moment_text, nanos_of, time_of
from ..increments import id_text, listed
from ..results import Published
from .bucket import AsyncBucket
from .consumer import AsyncConsumer
from .counters import CounterMethods

# A node of level 1 would drop the fields of StreamConfig from this number on.
_FIRST_LEVEL_TWO_FIELD = 33
# A node of level 1 would store these and not act on them.
_LEVEL_TWO_HEADERS = frozenset({"Tally-Limit", "Tally-Rate", "Tally-Time"})


class AsyncClient(CounterMethods):
    """A client for asyncio. One is enough for a program, with any number of tasks and loops."""

    def __init__(
        self,
        servers: str | Sequence[str] | None = None,
        *,
        token: str | None = None,
        tls_ca: str | os.PathLike[str] | None = None,
        timeout: Duration = 10,
        ping_timeout: Duration = 1,
    ) -> None:
        """It connects when it is first used.

        `servers` are the nodes' gRPC addresses, as a list or with commas between them. `tls_ca` is
        the file of the cluster's CA. These two and `token` default to the variables TALLY_SERVER,
        TALLY_TLS_CA and TALLY_TOKEN.

        A call is retried for `timeout`. A node that takes `ping_timeout` over a ping is left.
        """
        self._sessions = Sessions(Settings.read(servers, token, tls_ca, timeout, ping_timeout))

    async def close(self) -> None:
        """Lets the writes that have begun finish, and closes the connections."""
        await self._sessions.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def create_stream(
        self,
        /,
        name: str,
        subjects: str | Sequence[str] = (),
        *,
        counter: bool = False,
        windows: str | Sequence[str] = (),
        time_zone: str | None = None,
        retention: Literal["limits", "interest", "workqueue"] = "limits",
        max_age: Duration | None = None,
        duplicate_window: Duration | None = None,
        **settings: Any,
    ) -> None:
        """Creates a stream, unless it exists with the same settings.

        With `counter`, each of its subjects is a counter. A window is given as in "day", or with
        how long its totals are kept, as in "month:5y". `settings` are further fields of
        StreamConfig, such as `num_replicas`.
        """
        config = streams_pb2.StreamConfig(
            name=name,
            subjects=listed(subjects),
            allow_msg_counter=counter,
            time_zone=time_zone,
            retention=f"RETENTION_{retention.upper()}",
            max_age=nanos_of(max_age),
            duplicate_window=nanos_of(duplicate_window),
            **settings,
        )
        for window in listed(windows):
            every, _, keep = window.partition(":")
            config.windows.list.add(every=every, keep=keep)

        cluster = self._sessions.current().cluster
        for field, value in config.ListFields():
            if field.number >= _FIRST_LEVEL_TWO_FIELD and value:
                await cluster.require_level_two(f"the setting {field.name}")
        request = streams_pb2.CreateStreamRequest(config=config)
        await cluster.call(methods.CREATE_STREAM, request, Repeat.IDEMPOTENT)

    async def close_period(self, stream: str, before: Moment) -> datetime:
        """Fixes the totals that end by `before` for ever, and returns that time."""
        request = streams_pb2.ClosePeriodRequest(name=stream, before=moment_text(before))
        cluster = self._sessions.current().cluster
        response = await cluster.call(methods.CLOSE_PERIOD, request, Repeat.IDEMPOTENT)
        return time_of(response.closed_before_unix_nanos)

    async def publish(
        self,
        subject: str,
        body: bytes | str = b"",
        *,
        headers: Mapping[str, str] | Iterable[tuple[str, str]] = (),
        msg_id: str | None = None,
    ) -> Published:
        """Stores a message in the stream that covers its subject."""
        pairs = headers.items() if isinstance(headers, Mapping) else headers
        write = Write(subject=subject, body=bytes_of(body))
        write.headers.extend(Header(name=name, value=value) for name, value in pairs)
        if msg_id is not None:
            write.headers.add(name="Nats-Msg-Id", value=id_text(msg_id))

        session = self._sessions.current()
        if any(header.name in _LEVEL_TWO_HEADERS for header in write.headers):
            await session.cluster.require_level_two("a limit, a rate or a time")
        ack = await session.writes.publish(write, session.cluster.deadline())
        return Published(ack.stream, None if ack.withheld else ack.seq, ack.duplicate)

    async def create_bucket(
        self, /, name: str, *, history: int = 1, ttl: Duration | None = None, **settings: Any
    ) -> AsyncBucket:
        """Creates a bucket, unless it exists with the same settings.

        It keeps `history` entries of each key, for `ttl`. `settings` are further fields of
        BucketConfig.
        """
        config = kv_pb2.BucketConfig(
            bucket=kv_pb2.BucketRef(name=name), history=history, ttl=nanos_of(ttl), **settings
        )
        request = kv_pb2.CreateBucketRequest(config=config)
        cluster = self._sessions.current().cluster
        response = await cluster.call(methods.CREATE_BUCKET, request, Repeat.IDEMPOTENT)
        return AsyncBucket(self._sessions, response.status.config)

    async def bucket(self, name: str) -> AsyncBucket:
        """A bucket that exists."""
        request = kv_pb2.GetBucketRequest(bucket=kv_pb2.BucketRef(name=name))
        response = await self._sessions.current().cluster.call(methods.GET_BUCKET, request)
        return AsyncBucket(self._sessions, response.status.config)

    async def create_consumer(
        self,
        /,
        stream: str,
        name: str,
        *,
        filters: str | Sequence[str] = (),
        deliver: Literal["all", "last", "new", "last_per_subject"] = "all",
        ack_wait: Duration | None = None,
        backoff: Sequence[Duration] = (),
        dead_letter: str | None = None,
        **settings: Any,
    ) -> AsyncConsumer:
        """Creates a consumer, unless it exists with the same settings. Each worker can call it.

        `deliver` says where it starts. `backoff` gives each delivery of a message its own
        `ack_wait`. A message that fails for good is published to the subject `dead_letter`.
        `settings` are further fields of ConsumerConfig, such as `max_deliver`.
        """
        config = consumers_pb2.ConsumerConfig(
            name=name,
            filter_subjects=listed(filters),
            deliver_policy=f"DELIVER_POLICY_{deliver.upper()}",
            ack_wait=nanos_of(ack_wait),
            backoff=consumers_pb2.Backoff(waits=map(nanos_of, backoff)) if backoff else None,
            dead_letter=dead_letter,
            **settings,
        )
        request = consumers_pb2.CreateConsumerRequest(stream=stream, config=config)
        cluster = self._sessions.current().cluster
        if backoff or dead_letter or config.pause_until_unix_nanos:
            await cluster.require_level_two("backoff, dead_letter or a pause")
        response = await cluster.call(methods.CREATE_CONSUMER, request, Repeat.IDEMPOTENT)
        return AsyncConsumer(self._sessions, response.info)

    async def consumer(self, stream: str, name: str) -> AsyncConsumer:
        """A consumer that exists."""
        consumer = consumers_pb2.ConsumerRef(stream=stream, name=name)
        request = consumers_pb2.GetConsumerRequest(consumer=consumer)
        response = await self._sessions.current().cluster.call(methods.GET_CONSUMER, request)
        return AsyncConsumer(self._sessions, response.info)
