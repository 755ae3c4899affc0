"""The client for asyncio. `client` has its methods, and each other module one kind of handle."""

from .bucket import AsyncBucket
from .client import AsyncClient
from .consumer import AsyncConsumer
from .hold import AsyncHold
from .lock import AsyncLock
from .watch import AsyncWatch

__all__ = ["AsyncBucket", "AsyncClient", "AsyncConsumer", "AsyncHold", "AsyncLock", "AsyncWatch"]
