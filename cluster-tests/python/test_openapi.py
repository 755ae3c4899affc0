"""Has schemathesis compare the HTTP API with its OpenAPI document."""

import os
import subprocess
import tempfile
import unittest
from pathlib import Path

from dev_cluster import DevCluster

# For a longer search, set these two variables.
EXAMPLES = os.environ.get("SCHEMATHESIS_EXAMPLES", "30")
SEED = os.environ.get("SCHEMATHESIS_SEED", "1")
CONFIG = Path(__file__).with_name("schemathesis.toml")


class Schemathesis(unittest.TestCase):
    def test_no_server_error_and_no_answer_outside_the_document(self):
        with DevCluster() as cluster, tempfile.TemporaryDirectory() as folder:
            # The configuration steers requests to these, so that they get past "not found".
            for command in [
                "stream add C --subjects c.> --counter --window day",
                "counter incr c.a",
                "stream add M --subjects m.>",
                "hold add h c.b=1 --ttl 1h",
                "consumer add C W",
                "kv add B",
                "kv put B k v",
            ]:
                cluster.tally(*command.split())

            document = f"http://{cluster.nodes[0]['http_address']}/v1/openapi.json"
            arguments = ["run", document, "--max-examples", EXAMPLES, "--seed", SEED]
            ran = subprocess.run(
                ["schemathesis", "--config-file", CONFIG, *arguments],
                cwd=folder,
                capture_output=True,
                text=True,
                check=False,
            )
            self.assertEqual(ran.returncode, 0, ran.stdout + ran.stderr)
