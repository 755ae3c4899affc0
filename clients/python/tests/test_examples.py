"""Runs the examples, and the code on the client's page and in the README."""

import json
import os
import re
import subprocess
import sys
import unittest
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from dev_cluster import PATIENCE, DevCluster, kill
from web_server import web_server

ROOT = Path(__file__).parents[3]
EXAMPLES = ROOT / "clients/python/examples"
USUAL_SERVERS = "127.0.0.1:7420,127.0.0.1:7421,127.0.0.1:7422"


def call(url, key, body=None):
    """The status, the headers and the JSON of an answer."""
    data = json.dumps(body).encode() if body else None
    request = Request(url, data, {"Api-Key": key, "Content-Type": "application/json"})
    try:
        response = urlopen(request, timeout=PATIENCE)
    except HTTPError as refusal:
        response = refusal
    with response:
        return response.status, response.headers, json.load(response)


class Examples(unittest.TestCase):
    def setUp(self):
        self.cluster = self.enterContext(DevCluster())

    def python(self, *arguments):
        variables = os.environ | {"TALLY_SERVER": self.cluster.server}
        command = [sys.executable, *arguments]
        return subprocess.check_output(command, env=variables, text=True, timeout=PATIENCE)

    def test_the_api_limits_meters_and_invoices_across_a_failover(self):
        command = ["uvicorn", "metered_api:app", "--app-dir", EXAMPLES, "--fd", "{fd}"]
        url = self.enterContext(web_server(self.cluster, command))

        def translate(text, key="key-of-ann"):
            return call(f"{url}/translate", key, {"text": text})

        self.assertEqual(translate("hello world")[2], {"text": "hallo Welt"})
        self.assertEqual(translate("hello " * 101)[0], 429)
        self.assertEqual(translate("hello moon")[0], 422)
        kill(self.cluster.leader("USAGE"))
        self.assertEqual([translate("hello")[0] for _ in range(3)], [200] * 3)
        status, headers, _ = translate("hello")
        self.assertEqual(status, 429)
        self.assertGreater(int(headers["Retry-After"]), 0)
        self.assertEqual(translate("hello", "key-of-bob")[0], 200)

        # The test may have run across the end of a month.
        today = datetime.now(UTC)
        months = {f"{day.year}/{day.month}" for day in (today - timedelta(days=1), today)}
        invoices = [call(f"{url}/invoices/{month}", "key-of-ann")[2] for month in months]
        self.assertEqual(sum(invoice["cents"] for invoice in invoices), 4 * 5 + 5 * 2)

    def test_the_benchmark_checks_its_total(self):
        self.assertIn("10 tasks made", self.python(EXAMPLES / "benchmark.py", "10", "1"))

    def test_the_code_in_the_docs_prints_what_its_comments_say(self):
        self.cluster.tally("stream", "add", "HITS", "--subjects", "hits.>", "--counter")
        for page in ["docs/clients/python.md", "README.md"]:
            blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
            code = "\n".join(blocks).replace(USUAL_SERVERS, self.cluster.server)
            expected = re.findall(r"print\(.*\)  # (.*)", code)
            printed = self.python("-c", code).splitlines()
            self.assertTrue(printed, page)
            if expected:
                self.assertEqual(printed, expected, page)
