"""The client for plain programs. Its methods are those of `aio`, run on a background thread.

All threads of a process share that thread, and so their calls share connections and batches.
"""

from .client import Client
from .handles import Bucket, Consumer, Hold, Lock, Watch

__all__ = ["Bucket", "Client", "Consumer", "Hold", "Lock", "Watch"]
