"""The client for plain programs."""

import os
from collections.abc import Sequence
from typing import Self

from .._units import Duration
from ..aio import AsyncClient, AsyncHold
from ..results import Counter
from .handles import Bucket, Consumer, Hold, Watch
from .runner import Blocking, blocking, blocking_as


def _all_holds(holds: list[AsyncHold]) -> list[Hold]:
    return [Hold(hold) for hold in holds]


class Client(Blocking[AsyncClient]):
    """One is enough for a program. Threads can share it, and it goes on working after a fork."""

    def __init__(
        self,
        servers: str | Sequence[str] | None = None,
        *,
        token: str | None = None,
        tls_ca: str | os.PathLike[str] | None = None,
        timeout: Duration = 10,
        ping_timeout: Duration = 1,
    ) -> None:
        """It takes what `AsyncClient` does, and connects when it is first used."""
        super().__init__(
            AsyncClient(
                servers, token=token, tls_ca=tls_ca, timeout=timeout, ping_timeout=ping_timeout
            )
        )

    incr = blocking(AsyncClient.incr)
    batch = blocking(AsyncClient.batch)
    dry_run = blocking(AsyncClient.dry_run)
    get = blocking(AsyncClient.get)
    value = blocking(AsyncClient.value)
    counters = blocking(AsyncClient.counters)
    set = blocking(AsyncClient.set)
    reset = blocking(AsyncClient.reset)
    delete = blocking(AsyncClient.delete)
    sum = blocking(AsyncClient.sum)
    watch = blocking_as(Watch[Counter], AsyncClient.watch)

    hold = blocking_as(Hold, AsyncClient.hold)
    get_hold = blocking_as(Hold, AsyncClient.get_hold)
    holds = blocking_as(_all_holds, AsyncClient.holds)

    create_stream = blocking(AsyncClient.create_stream)
    close_period = blocking(AsyncClient.close_period)
    publish = blocking(AsyncClient.publish)
    create_bucket = blocking_as(Bucket, AsyncClient.create_bucket)
    bucket = blocking_as(Bucket, AsyncClient.bucket)
    create_consumer = blocking_as(Consumer, AsyncClient.create_consumer)
    consumer = blocking_as(Consumer, AsyncClient.consumer)
    close = blocking(AsyncClient.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
