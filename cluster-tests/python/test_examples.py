"""Runs the clients' examples. scripts/check generates the gRPC code that count.py needs."""

import os
import subprocess
import sys
import unittest
from pathlib import Path

from dev_cluster import PATIENCE, TALLY, DevCluster
from secured_node import SecuredNode

PYTHON_EXAMPLE = [sys.executable, Path(__file__).parents[2] / "clients/python/examples/count.py"]
RUST_EXAMPLE = [Path(TALLY).parent / "examples/count"]


def run(command, variables):
    return subprocess.check_output(command, env=os.environ | variables, text=True, timeout=PATIENCE)


class Examples(unittest.TestCase):
    def test_on_three_nodes(self):
        with DevCluster() as cluster:
            variables = {"TALLY_SERVER": cluster.server}
            self.assertEqual(run(RUST_EXAMPLE, variables), "visits.about 1\nvisits.home 1\n")
            self.assertEqual(
                run(PYTHON_EXAMPLE, variables),
                "sales.books is 3\nsales.books is 3, and that was a repeat\n",
            )

    def test_python_reads_the_vectors_of_the_encrypted_format(self):
        self.assertEqual(
            run([sys.executable, PYTHON_EXAMPLE[1].with_name("encryption.py")], {}),
            "4 vectors hold\n",
        )

    def test_python_with_tls_and_a_token(self):
        with SecuredNode() as node:
            run(PYTHON_EXAMPLE, node.variables)
            self.assertEqual(node.tally("counter", "get", "sales.books")["val"], "3")
