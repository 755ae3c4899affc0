"""Counts an order once, however often it is sent.

With `tally dev` running, run this in the repository's root:

pip install grpcio grpcio-tools
python -m grpc_tools.protoc -Iproto --{python,pyi,grpc_python}_out=clients/python/examples \\
    proto/tally/v1/*.proto
python clients/python/examples/count.py

For a secured cluster, set TALLY_TLS_CA and TALLY_TOKEN.
"""

import os
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import grpc
from tally.v1 import counters_pb2, counters_pb2_grpc, streams_pb2, streams_pb2_grpc

ATTEMPTS = 20
T = TypeVar("T")


def connect(address: str) -> grpc.Channel:
    if ca := os.environ.get("TALLY_TLS_CA"):
        return grpc.secure_channel(address, grpc.ssl_channel_credentials(Path(ca).read_bytes()))
    return grpc.insecure_channel(address)


def retry(call: Callable[[grpc.Channel], T], channels: list[grpc.Channel]) -> T:
    """Makes a call, and tries the nodes in turn while it fails for a transient reason.

    That is safe only for a call that can be repeated, such as an increment with a message id.
    """
    transient = (
        grpc.StatusCode.UNAVAILABLE,
        grpc.StatusCode.UNKNOWN,
        grpc.StatusCode.DEADLINE_EXCEEDED,
    )
    for attempt in range(ATTEMPTS - 1):
        try:
            return call(channels[attempt % len(channels)])
        except grpc.RpcError as error:
            if error.code() not in transient:
                raise
            time.sleep(0.2)
    return call(channels[0])


def main() -> None:
    channels = [
        connect(address) for address in os.environ.get("TALLY_SERVER", "127.0.0.1:7420").split(",")
    ]
    token = os.environ.get("TALLY_TOKEN")
    options = {"timeout": 5, "metadata": [("authorization", f"Bearer {token}")] if token else []}

    config = streams_pb2.StreamConfig(name="SALES", subjects=["sales.>"], allow_msg_counter=True)
    create = streams_pb2.CreateStreamRequest(config=config)
    retry(
        lambda channel: streams_pb2_grpc.StreamServiceStub(channel).CreateStream(create, **options),
        channels,
    )

    # The same request is sent twice. Its message id makes it count once.
    order = counters_pb2.IncrementRequest(
        subject="sales.books", amount="3", msg_id=str(uuid.uuid4())
    )
    for _ in range(2):
        ack = retry(
            lambda channel: (
                counters_pb2_grpc.CounterServiceStub(channel).Increment(order, **options).ack
            ),
            channels,
        )
        print(
            f"sales.books is {int(ack.val)}" + (", and that was a repeat" if ack.duplicate else "")
        )


if __name__ == "__main__":
    main()
