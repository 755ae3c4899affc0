"""A program that scripts/check-clients has mypy check against the installed package."""

from typing import assert_type

import tallystream
from tallystream import Added, AsyncHold, Counter, Entry, Hold, Lock


def plain(tally: tallystream.Client) -> None:
    assert_type(tally.incr("a", 1, limits=["1/day"]), Added)
    assert_type(tally.get("a"), Counter | None)
    with tally.hold({"a": 1}, ttl=1) as hold, tally.bucket("B").lock("k") as lock:
        assert_type((hold, lock), tuple[Hold, Lock])
    assert_type(tally.bucket("B").watch().initial(), list[Entry])

    # mypy reports an ignore that is not needed, so each of these has to be an error.
    tally.incr("a", 1.5)  # type: ignore[arg-type]
    tally.incr("a", limit="1/day")  # type: ignore[call-arg]


async def with_asyncio(tally: tallystream.AsyncClient) -> None:
    assert_type(await tally.hold({"a": 1}, ttl=1), AsyncHold)
    async with tally.watch() as watch:
        async for counter in watch:
            assert_type(counter, Counter)
