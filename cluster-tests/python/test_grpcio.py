"""Checks what docs/reference/grpc.md says of grpcio's defaults."""

import sys
import unittest
from pathlib import Path

import grpc
from dev_cluster import PATIENCE, DevCluster

# grpcio generates the code for a .proto file that it finds on this path.
sys.path.append(str(Path(__file__).parents[2] / "proto"))
counters_pb2, counters_pb2_grpc = grpc.protos_and_services("tally/v1/counters.proto")

AUTHORITY = [("grpc.default_authority", "localhost")]


class Grpcio(unittest.TestCase):
    def test_a_list_of_addresses_with_an_authority_and_either_compression(self):
        with DevCluster() as cluster:
            cluster.tally("stream", "add", "C", "--subjects", "c.>", "--counter")
            # The subject is long, because grpcio compresses a message only if that shrinks it.
            request = counters_pb2.IncrementRequest(subject="c." + "x" * 500, amount="1")
            compressions = [
                grpc.Compression.NoCompression,
                grpc.Compression.Gzip,
                grpc.Compression.Deflate,
            ]
            for count, compression in enumerate(compressions, start=1):
                with grpc.insecure_channel(
                    f"ipv4:{cluster.server}", AUTHORITY, compression
                ) as channel:
                    answer = counters_pb2_grpc.CounterServiceStub(channel).Increment(
                        request, timeout=PATIENCE
                    )
                    self.assertEqual(answer.ack.val, str(count))
