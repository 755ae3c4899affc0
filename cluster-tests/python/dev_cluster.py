"""A cluster from `tally dev`, for the tests of clients in Python."""

import asyncio
import json
import os
import subprocess
import time

import nats

# The longest that a test waits for anything, in seconds. It ends a hang, and measures no speed.
PATIENCE = 60
TALLY = os.environ.get("TALLY", "tally")


class DevCluster:
    """Three nodes on free ports, which run for the length of a `with` block."""

    def __enter__(self):
        self.process = subprocess.Popen(
            [TALLY, "--json", "dev", "--port", "0"], stdout=subprocess.PIPE
        )
        ready = json.loads(self.process.stdout.readline())
        self.server = ready["server"]
        self.nodes = ready["nodes"]
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.communicate(timeout=PATIENCE)

    def tally(self, *arguments):
        """Runs a `tally` command against the cluster, and returns its JSON output."""
        return json.loads(
            subprocess.check_output([TALLY, "--json", "--server", self.server, *arguments])
        )


async def persist(call):
    """Repeats `call` until it succeeds, as a program would while its node is replaced."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return await call()
        except nats.errors.Error:
            if time.monotonic() > deadline:
                raise
            await asyncio.sleep(0.05)
