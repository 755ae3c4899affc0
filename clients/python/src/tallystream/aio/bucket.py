"""Key-value buckets."""

import contextlib
from collections.abc import Iterator
from time import monotonic

from .._proto import kv_pb2
from .._transport.methods import GET_KEY_RANGE, WATCH_KEYS
from .._transport.sessions import Sessions
from .._units import Duration, bytes_of, seconds_of
from ..errors import Conflict, NotApplied
from ..results import Entry
from .keys import Keys
from .lock import AsyncLock
from .opening import opens, undone_if_cancelled
from .watch import AsyncWatch, Event, Marker

# Somebody who waits for a lock tries again after this many seconds even without news of it, because
# a purge of the stream leaves no marker.
LOCK_RECHECK_INTERVAL = 5.0


class AsyncBucket:
    """The keys of one bucket. A value that is given as text is stored as UTF-8."""

    def __init__(self, sessions: Sessions, config: kv_pb2.BucketConfig) -> None:
        self.name = config.bucket.name
        self._sessions = sessions
        self._keys = Keys(sessions, config)

    async def get(self, key: str) -> Entry | None:
        """The key's value with its revision, or None if it has none."""
        entry = await self._keys.latest(key)
        return Entry._of(entry) if entry.operation == kv_pb2.KEY_OPERATION_PUT else None

    async def put(
        self,
        key: str,
        value: bytes | str,
        *,
        if_absent: bool = False,
        if_revision: int | None = None,
        ttl: Duration | None = None,
    ) -> int:
        """Stores a value, and returns its revision. A condition that fails raises `Conflict`."""
        headers = _expecting(if_revision)
        return await self._keys.write(key, bytes_of(value), headers, ttl, if_absent=if_absent)

    async def delete(self, key: str, *, if_revision: int | None = None, purge: bool = False) -> int:
        """Deletes a key, and with `purge` its history too. It returns its marker's revision."""
        action = (
            {"KV-Operation": "PURGE", "Nats-Rollup": "sub"} if purge else {"KV-Operation": "DEL"}
        )
        return await self._keys.write(key, b"", _expecting(if_revision) | action)

    async def entries(self, filter: str = ">") -> list[Entry]:
        """The keys under `filter` that have a value, in byte order."""
        cluster = self._sessions.current().cluster
        keys = kv_pb2.KeyRange(filter=filter)
        request = kv_pb2.GetKeyRangeRequest(bucket=self._keys.bucket, range=keys)
        pages = await cluster.pages(GET_KEY_RANGE, request)
        return [Entry._of(entry) for page in pages for entry in page.entries]

    @opens
    async def watch(
        self,
        filter: str = ">",
        *,
        include_history: bool = False,
        ignore_deletes: bool = False,
        updates_only: bool = False,
    ) -> AsyncWatch[Entry]:
        """Gives the present entries under `filter`, and then each new one.

        If the watch falls so far behind that revisions are no longer stored, it raises `NotApplied`
        with the reason REVISION_GONE in their place.
        """
        request = kv_pb2.WatchKeysRequest(
            bucket=self._keys.bucket,
            filter=filter,
            include_history=include_history,
            ignore_deletes=ignore_deletes,
            updates_only=updates_only,
        )

        def read(response: kv_pb2.WatchKeysResponse) -> Iterator[Event[Entry]]:
            request.resume.CopyFrom(response.position)
            if response.HasField("gone"):
                message = f"the watch has missed revisions up to {response.gone.to}, which are gone"
                yield NotApplied("REVISION_GONE", message)
            yield from map(Entry._of, response.entries)
            if response.end_of_initial_data:
                yield Marker.READY

        return await AsyncWatch[Entry](self._sessions, WATCH_KEYS, request, read)._started()

    @opens
    async def lock(
        self,
        key: str,
        *,
        ttl: Duration = 10,
        wait: Duration | None = None,
        holder: bytes | str = b"",
    ) -> AsyncLock:
        """Takes the lock `key`, whose value is then `holder`.

        `ttl` is how long the lock outlasts a holder that dies. If somebody else holds it for longer
        than `wait`, this raises `Conflict`. The default is to wait for as long as it takes.
        """
        give_up_at = monotonic() + (float("inf") if wait is None else seconds_of(wait))

        async def take() -> AsyncLock | None:
            taking = AsyncLock._take(self._keys, key, bytes_of(holder), seconds_of(ttl))
            return await undone_if_cancelled(taking, _release_if_taken)

        lock = await take()
        while lock is None and monotonic() < give_up_at:
            # The watch begins before the attempt, so that it sees a release right after that.
            async with self.watch(key, updates_only=True) as watch:
                lock = await take()
                if lock is None:
                    await _until_freed(watch, min(give_up_at, monotonic() + LOCK_RECHECK_INTERVAL))
                    lock = await take()
        if lock is None:
            raise Conflict("WRONG_LAST_SEQUENCE", f"somebody else holds the lock {key!r}")
        return lock


async def _release_if_taken(lock: AsyncLock | None) -> None:
    if lock:
        await lock.release()


def _expecting(revision: int | None) -> dict[str, str]:
    return {} if revision is None else {"Nats-Expected-Last-Subject-Sequence": str(revision)}


async def _until_freed(watch: AsyncWatch[Entry], deadline: float) -> None:
    # The next attempt at the lock reports whatever is still wrong by then.
    with contextlib.suppress(NotApplied):
        while entry := await watch.next(max(0, deadline - monotonic())):
            if entry.operation != "PUT":
                return
