"""Runs the Rust client's example."""

import os
import subprocess
import unittest
from pathlib import Path

from dev_cluster import PATIENCE, TALLY, DevCluster

RUST_EXAMPLE = [Path(TALLY).parent / "examples/count"]


class Examples(unittest.TestCase):
    def test_on_three_nodes(self):
        with DevCluster() as cluster:
            variables = os.environ | {"TALLY_SERVER": cluster.server}
            printed = subprocess.check_output(
                RUST_EXAMPLE, env=variables, text=True, timeout=PATIENCE
            )
            self.assertEqual(printed, "visits.about 1\nvisits.home 1\n")
