"""The connection to one node, and single attempts at calls on it."""

import asyncio
import math
from collections.abc import AsyncGenerator, Coroutine, Sequence
from time import monotonic
from typing import Any, TypeVar

import grpclib.client
from grpclib import GRPCError
from grpclib.config import Configuration
from grpclib.const import Cardinality

from .._proto.cluster_pb2 import GetNodeRequest
from ..errors import OutcomeUnknown
from . import refusals
from .methods import GET_NODE, Method, Request, Response
from .settings import Settings

T = TypeVar("T")

# A watch that is not being read fills the window of its call. The connection's window is as large
# as HTTP/2 allows, so that such watches cannot block other calls.
_WINDOWS = Configuration(http2_connection_window_size=2**31 - 1, http2_stream_window_size=1 << 20)


class _Channel(grpclib.client.Channel):
    def __del__(self) -> None:
        """Does nothing. grpclib would close it, from any thread, and in a forked child too."""


class Node:
    """It connects when it is first used, and again after the connection has broken."""

    def __init__(self, host: str, port: int, settings: Settings) -> None:
        self.address = f"{host}:{port}"
        self._settings = settings
        self._channel = _Channel(host, port, ssl=settings.tls, config=_WINDOWS)
        self._answered_at = -math.inf
        self._ping: asyncio.Task[None] | None = None
        self.is_reachable = False
        """Whether the node has answered since its connection last broke."""

    @property
    def has_answered(self) -> bool:
        return self._answered_at > -math.inf

    def _note_answer(self) -> None:
        self._answered_at = monotonic()
        self.is_reachable = True

    async def responses(
        self, method: Method[Request, Response], requests: Sequence[Request]
    ) -> AsyncGenerator[Response, None]:
        """Sends `requests` in one call, and yields its responses. It has to run under `attend`."""
        is_sent = False
        try:
            # On the wire, every kind of call is a stream each way.
            async with self._channel.request(
                f"/tally.v1.{method.name}",
                Cardinality.STREAM_STREAM,
                method.request,
                method.response,
                metadata=self._settings.metadata,
            ) as stream:
                async with asyncio.timeout(2 * self._settings.ping_timeout):
                    await stream.send_request()
                is_sent = True
                for number, request in enumerate(requests, start=1):
                    await stream.send_message(request, end=number == len(requests))
                async for response in stream:
                    self._note_answer()
                    yield response
        except GRPCError as status:
            self._note_answer()
            raise refusals.of_status(status, self.address) from None
        except Exception as error:  # noqa: BLE001
            # A connection that closes under a call can raise almost anything in grpclib and h2.
            self.is_reachable = False
            cause = str(error) or type(error).__name__
            if is_sent and not self.has_answered:
                cause += "; is that a node's --listen address, and does it need tls_ca?"
            if is_sent:
                raise refusals.unknown(f"the connection to {self.address} broke: {cause}") from None
            raise refusals.unavailable(f"cannot connect to {self.address}: {cause}") from None

    async def call(self, method: Method[Request, Response], request: Request) -> Response:
        """Makes a call that has one response. It has to run under `attend`."""
        responses = [response async for response in self.responses(method, [request])]
        if not responses:
            raise self.no_answer()
        return responses[0]

    async def attend(self, attempt: Coroutine[Any, Any, T], deadline: float = math.inf) -> T:
        """Runs `attempt` until `deadline`, and breaks it off sooner if the node hangs.

        It gets a task of its own, since grpclib ends a call by cancelling the task that makes it.
        """
        task = asyncio.create_task(attempt)
        quiet_max = self._settings.ping_timeout / 2
        try:
            while True:
                await asyncio.wait([task], timeout=min(quiet_max, deadline - monotonic()))
                if task.done():
                    return task.result()
                if monotonic() >= deadline:
                    raise self.no_answer()
                is_pinging = self._ping is not None and not self._ping.done()
                if not is_pinging and monotonic() - self._answered_at >= quiet_max:
                    self._ping = asyncio.create_task(self._close_unless_alive())
        finally:
            abandon(task)

    async def _close_unless_alive(self) -> None:
        """A paused process keeps its connections open, so only a missing answer shows it."""
        sent_at = monotonic()
        ping = asyncio.create_task(self.call(GET_NODE, GetNodeRequest()))
        try:
            await asyncio.wait([ping], timeout=self._settings.ping_timeout)
        finally:
            abandon(ping)
        # A refusal is an answer too, and a connection that has broken needs no closing.
        if not ping.done() and self._answered_at < sent_at:
            self._channel.close()

    def no_answer(self) -> OutcomeUnknown:
        return refusals.unknown(f"{self.address} did not answer in time")

    def close(self) -> None:
        if self._ping:
            self._ping.cancel()
        self._channel.close()


def abandon(task: asyncio.Task[T]) -> None:
    """Ends `task` if it still runs, and keeps asyncio from logging what it then raises."""
    task.cancel()
    task.add_done_callback(lambda task: task.cancelled() or task.exception())
