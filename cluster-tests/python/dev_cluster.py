"""A cluster from `tally dev`, for the tests of clients in Python."""

import json
import os
import signal
import subprocess
import time
from contextlib import contextmanager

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

    def leader(self, stream):
        """The node that leads `stream`."""
        leader = self.tally("stream", "info", stream)["cluster"]["leader"]
        return next(node for node in self.nodes if node["id"] == leader)

    def addresses_from(self, first):
        """The gRPC addresses of all nodes, beginning with that of `first`."""
        return [first["address"], *(node["address"] for node in self.nodes if node is not first)]


def halt(node, number):
    """Sends a signal, and waits until no thread of the node runs. That can take a moment."""
    os.kill(node["pid"], number)

    def has_halted():
        threads = subprocess.run(
            ["ps", "-L", "-o", "state=", str(node["pid"])],
            capture_output=True,
            text=True,
            check=False,
        )
        return set(threads.stdout.split()) <= {"T", "Z"}

    wait_until(has_halted)


def kill(node):
    halt(node, signal.SIGKILL)


@contextmanager
def paused(node):
    """Stops a node's process for the length of a `with` block. Its connections stay open."""
    halt(node, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(node["pid"], signal.SIGCONT)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("the condition never held")
        time.sleep(0.02)
