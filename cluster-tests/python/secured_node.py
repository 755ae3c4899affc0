"""One node with TLS and tokens, for the tests of clients in Python."""

import json
import re
import subprocess
import tempfile
from pathlib import Path

from dev_cluster import PATIENCE, TALLY


class SecuredNode:
    """A node with new certificates, which runs for the length of a `with` block."""

    def __enter__(self):
        self.folder = tempfile.TemporaryDirectory()
        path = Path(self.folder.name)
        subprocess.run([TALLY, "certs", path, "1=localhost"], check=True, capture_output=True)
        self.ca = str(path / "ca.pem")
        self.admin_token = (path / "admin.token").read_text().strip()

        flags = {
            "data-dir": path / "data",
            "listen": "127.0.0.1:0",
            "http-listen": "127.0.0.1:0",
            "http-api": "true",
            "tls-ca": self.ca,
            "tls-cert": path / "node-1.pem",
            "tls-key": path / "node-1.key",
            "admin-token-file": path / "admin.token",
        }
        command = [TALLY, "serve", *(f"--{flag}={value}" for flag, value in flags.items())]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        # The first line of the node's log names the ports that it has got.
        self.server, self.http = re.findall(r"127\.0\.0\.1:\d+", self.process.stderr.readline())
        self.variables = {
            "TALLY_SERVER": self.server,
            "TALLY_TLS_CA": self.ca,
            "TALLY_TOKEN": self.admin_token,
        }
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.communicate(timeout=PATIENCE)
        self.folder.cleanup()

    def tally(self, *arguments):
        """Runs a `tally` command with the admin token, and returns its JSON output."""
        return json.loads(
            subprocess.check_output([TALLY, "--json", *arguments], env=self.variables)
        )
