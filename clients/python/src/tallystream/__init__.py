"""The Python client of Tallystream.

    tally = tallystream.Client("127.0.0.1:7420,127.0.0.1:7421,127.0.0.1:7422")
    print(tally.incr("hits.home").val)

`Client` is for plain programs, and `AsyncClient` has the same methods for asyncio. Both stay with
one healthy node, and repeat a call at another when that one fails. A repeat never counts twice.

The work is done once, in `aio`, on top of `_transport`. `blocking` runs it on a background thread.
"""

from .aio import AsyncBucket, AsyncClient, AsyncConsumer, AsyncHold, AsyncLock, AsyncWatch
from .blocking import Bucket, Client, Consumer, Hold, Lock, Watch
from .errors import (
    Conflict,
    HoldEnded,
    LimitExceeded,
    NotApplied,
    NotFound,
    OutcomeUnknown,
    OutOfBounds,
    TallyError,
    Unavailable,
)
from .increments import Increment
from .results import (
    Added,
    Counter,
    Delivery,
    Entry,
    HeldCounter,
    LimitState,
    Published,
    Sum,
    SumRow,
    WindowTotal,
)
from .subjects import escape, unescape

__all__ = [
    "Added",
    "AsyncBucket",
    "AsyncClient",
    "AsyncConsumer",
    "AsyncHold",
    "AsyncLock",
    "AsyncWatch",
    "Bucket",
    "Client",
    "Conflict",
    "Consumer",
    "Counter",
    "Delivery",
    "Entry",
    "HeldCounter",
    "Hold",
    "HoldEnded",
    "Increment",
    "LimitExceeded",
    "LimitState",
    "Lock",
    "NotApplied",
    "NotFound",
    "OutOfBounds",
    "OutcomeUnknown",
    "Published",
    "Sum",
    "SumRow",
    "TallyError",
    "Unavailable",
    "Watch",
    "WindowTotal",
    "escape",
    "unescape",
]
