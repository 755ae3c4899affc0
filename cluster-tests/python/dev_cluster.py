"""A cluster from `tally dev`, for the tests of clients in Python."""

import asyncio
import json
import os
import subprocess
import time

import nats

# No measure of speed, only an end to waiting.
PATIENCE = 60
TALLY = os.environ.get("TALLY", "tally")


class DevCluster:
    def __enter__(self):
        self.process = subprocess.Popen([TALLY, "--json", "dev", "--port", "0"], stdout=subprocess.PIPE)
        ready = json.loads(self.process.stdout.readline())
        self.server, self.nodes = ready["server"], ready["nodes"]
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.communicate(timeout=PATIENCE)

    def tally(self, *arguments):
        return json.loads(subprocess.check_output([TALLY, "--json", "--server", self.server, *arguments]))


async def persist(call):
    """Tries until it works, as a program would while its node is replaced."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return await call()
        except nats.errors.Error:
            if time.monotonic() > deadline:
                raise
            await asyncio.sleep(0.05)
