"""The HTTP API on a node with TLS and tokens."""

import json
import ssl
import unittest
from http.client import HTTPSConnection

from dev_cluster import PATIENCE
from secured_node import SecuredNode


class Https(unittest.TestCase):
    def test_a_token_counts_under_any_host_name(self):
        with SecuredNode() as node:
            node.tally("stream", "add", "C", "--subjects", "c.>", "--counter")
            trust = ssl.create_default_context(cafile=node.ca)
            connection = HTTPSConnection(node.http, context=trust, timeout=PATIENCE)
            self.addCleanup(connection.close)

            def increment(headers):
                connection.request("POST", "/v1/counters/c.a", headers=headers)
                return json.load(connection.getresponse())

            self.assertEqual(increment({})["reason"], "UNAUTHENTICATED")
            headers = {"Authorization": f"Bearer {node.admin_token}", "Host": "counts.example"}
            self.assertEqual(increment(headers)["val"], "1")
