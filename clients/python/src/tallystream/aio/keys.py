"""Single reads and writes of keys, which share their requests with concurrent ones."""

import re
from functools import partial

from .._proto import kv_pb2
from .._proto.messages_pb2 import Header, Write
from .._transport.batching import Pending
from .._transport.methods import BATCH_GET_KEYS
from .._transport.sessions import Session, Sessions
from .._units import Duration, nanos_of
from ..errors import NotApplied

SUBJECT_BYTES_MAX = 1024
_KEY = re.compile(r"[-/_=a-zA-Z0-9]+(\.[-/_=a-zA-Z0-9]+)*")
# A publish on the NATS port can store a key with any character of a subject, such as "config:key".
# Such a key can be read and removed.
_STORED_TOKEN = r"(?![*>](\.|$))[^.\s\x00-\x1f\x7f-\x9f]+"
_STORED_KEY = re.compile(rf"{_STORED_TOKEN}(\.{_STORED_TOKEN})*")
# A key that begins with this can be read, but not written.
_RESERVED_PREFIX = "_kv"


class Keys:
    """The keys of one bucket. A key is stored as the subject PREFIX.KEY of the bucket's stream."""

    def __init__(self, sessions: Sessions, config: kv_pb2.BucketConfig) -> None:
        self.sessions = sessions
        self.config = config
        self.bucket = config.bucket

    def _check(self, key: str, pattern: re.Pattern[str]) -> None:
        """A node does not check a key that comes as a message, and one bad key fails a batch."""
        size = len((self.bucket.prefix + key).encode(errors="replace"))
        if not pattern.fullmatch(key) or size >= SUBJECT_BYTES_MAX:
            rule = f"use letters, digits, - / _ = and single dots, under {SUBJECT_BYTES_MAX} bytes"
            raise NotApplied("INVALID_KEY", f"invalid key {key[:80]!r}: {rule}")

    async def write(
        self,
        key: str,
        value: bytes,
        headers: dict[str, str],
        ttl: Duration | None = None,
        *,
        if_absent: bool = False,
    ) -> int:
        """Stores a value or a marker, which `headers` tell apart, and returns its revision."""
        self._check(key, _STORED_KEY if "KV-Operation" in headers else _KEY)
        if key.startswith(_RESERVED_PREFIX):
            raise NotApplied("INVALID_KEY", f"keys that begin with {_RESERVED_PREFIX} are reserved")
        if self.config.mirror:
            raise NotApplied("READ_ONLY", f"the bucket is a mirror; write to {self.config.mirror}")
        if ttl is not None:
            if not nanos_of(ttl):
                raise ValueError("a key's ttl must be more than 0; leave it out to keep the key")
            headers = headers | {"Nats-TTL": f"{nanos_of(ttl)}ns"}

        write = Write(
            subject=f"{self.bucket.prefix}.{key}",
            body=value,
            headers=[Header(name=name, value=text) for name, text in headers.items()],
            if_absent=if_absent,
        )
        session = self.sessions.current()
        ack = await session.writes.publish_to(write, session.cluster.deadline(), self.bucket.stream)
        return ack.seq

    async def latest(self, key: str) -> kv_pb2.KeyEntry:
        """The key's latest entry, which may be a marker. Its revision is 0 if there is none."""
        self._check(key, _STORED_KEY)
        session = self.sessions.current()
        queue = ("get", self.bucket.stream, self.bucket.prefix)
        send = partial(self._get_all, session)
        return await session.batcher.submit(queue, send, key, len(key), session.cluster.deadline())

    async def _get_all(
        self, session: Session, batch: list[Pending[str, kv_pb2.KeyEntry]], deadline: float
    ) -> None:
        # An answer ends early if the values are large.
        while batch:
            keys = [pending.item for pending in batch]
            request = kv_pb2.BatchGetKeysRequest(bucket=self.bucket, keys=keys)
            response = await session.cluster.call(BATCH_GET_KEYS, request, deadline=deadline)
            for pending, entry in zip(batch, response.entries, strict=False):
                pending.succeed(entry)
            batch = batch[len(response.entries) :]
