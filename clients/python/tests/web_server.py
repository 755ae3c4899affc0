"""A web server on a free port, for the tests of applications."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager

from dev_cluster import PATIENCE


@contextmanager
def web_server(cluster, command):
    """Runs `python -m COMMAND`, in which {fd} is a listening socket. It yields the server's URL."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        arguments = [str(argument).format(fd=listener.fileno()) for argument in command]
        process = subprocess.Popen(
            [sys.executable, "-m", *arguments, "--log-level", "warning"],
            pass_fds=[listener.fileno()],
            env=os.environ | {"TALLY_SERVER": cluster.server},
        )
    try:
        yield url
    finally:
        process.terminate()
        process.wait(PATIENCE)
