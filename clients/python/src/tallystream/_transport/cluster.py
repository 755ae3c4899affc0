"""The retry loop, which tries one node after another until a call has its answer."""

import asyncio
from collections.abc import Callable, Coroutine
from enum import Enum, auto
from time import monotonic
from typing import Any, TypeAlias, TypeVar

from .._proto.cluster_pb2 import GetNodeRequest
from ..errors import NotApplied, OutcomeUnknown, TallyError, Unavailable
from . import refusals
from .methods import GET_NODE, Listing, Method, Page, Request, Response
from .node import Node
from .settings import Settings

T = TypeVar("T")
Attempt: TypeAlias = Callable[[Node], Coroutine[Any, Any, T]]

# The seconds between a failed attempt and the next.
RETRY_PAUSE = 0.015
# A node that owes the answer to a write for this many seconds is left, even if it answers pings.
SILENCE_MAX = 3.0
# A client that has never had an answer gives up after this many seconds, because a wrong address is
# then more likely than an outage.
FIRST_CONTACT_TIMEOUT = 2.0


class Repeat(Enum):
    """What the answer to a repeat means, after an attempt whose outcome is unknown."""

    HARMLESS = auto()
    """The call changes nothing that matters, so the earlier attempt is ignored."""
    IDEMPOTENT = auto()
    """A repeat changes nothing more. If it is refused, the first attempt may still stand."""
    NUMBERED = auto()
    """The call has a producer's sequence, so a repeat gets the answer to the first attempt."""


class Cluster:
    """The nodes of one client. It stays with a node for as long as that serves."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._nodes = [Node(host, port, settings) for host, port in settings.addresses]
        self._current = 0
        self._has_level_two = False
        self._last_failure = "the calls before it took too long"
        self._is_closed = False

    def deadline(self) -> float:
        """The deadline of a call that begins now."""
        return monotonic() + self.settings.timeout

    def has_time(self, deadline: float) -> bool:
        """Whether a node would have time to refuse an attempt. One that the deadline cuts short
        leaves the outcome unknown, so it is better not to begin it."""
        return monotonic() + 3 * self.settings.leader_wait < deadline and not self._is_closed

    async def call(
        self,
        method: Method[Request, Response],
        request: Request,
        repeat: Repeat = Repeat.HARMLESS,
        deadline: float | None = None,
    ) -> Response:
        """Makes a call that has one response."""
        return await self.persist(lambda node: node.call(method, request), repeat, deadline)

    async def pages(self, method: Method[Listing, Page], request: Listing) -> list[Page]:
        """Reads every page of a listing. Each has a deadline of its own."""
        pages = [await self.call(method, request)]
        while token := pages[-1].next_page_token:
            request.page_token = token
            pages.append(await self.call(method, request))
        return pages

    async def persist(
        self,
        attempt: Attempt[T],
        repeat: Repeat = Repeat.HARMLESS,
        deadline: float | None = None,
        *,
        only_if_unknown: bool = False,
    ) -> T:
        """Makes `attempt` at one node after another, until one gives a final answer.

        With `only_if_unknown`, it gives up at once while no attempt can have been applied.
        """
        started = monotonic()
        deadline = deadline or self.deadline()
        failures = 0
        may_have_applied = False
        cause: TallyError | None = None

        while self.has_time(deadline):
            place = self._current
            node = self._nodes[place]
            limit = monotonic() + SILENCE_MAX if repeat is Repeat.NUMBERED else deadline
            try:
                answer = await node.attend(attempt(node), min(limit, deadline))
            except TallyError as error:
                if error.reason not in refusals.TRANSIENT:
                    raise _final(error, repeat, may_have_applied) from None
                if isinstance(error, OutcomeUnknown) and repeat is not Repeat.HARMLESS:
                    may_have_applied = True
                # What one node has said tells more than that another cannot be reached.
                if cause is None or node.is_reachable:
                    cause = error
                    self._last_failure = error.message
            else:
                return answer

            # Concurrent calls fail together, and only the first of them moves the client on.
            if self._current == place:
                self._current = (place + 1) % len(self._nodes)
            failures += 1
            if only_if_unknown and not may_have_applied:
                break
            if failures >= len(self._nodes) and self._seems_absent(started):
                break
            await asyncio.sleep(RETRY_PAUSE)

        raise self._given_up(cause, may_have_applied)

    def _seems_absent(self, started: float) -> bool:
        has_answered = any(node.has_answered for node in self._nodes)
        return not has_answered and monotonic() - started > FIRST_CONTACT_TIMEOUT

    def _given_up(self, cause: TallyError | None, may_have_applied: bool) -> TallyError:
        message = cause.message if cause else self._last_failure
        if self._is_closed:
            message = "the client has been closed"
        if may_have_applied:
            return refusals.unknown(message)
        return cause if isinstance(cause, Unavailable) else refusals.unavailable(message)

    async def require_level_two(self, feature: str) -> None:
        """Refuses `feature` in a cluster of level 1, whose nodes could ignore it in silence."""
        # What a node knows is enough, unless it may have missed an upgrade.
        for current in (False, True):
            if self._has_level_two:
                return
            node = await self.call(GET_NODE, GetNodeRequest(current=current))
            self._has_level_two |= node.level >= 2
        if not self._has_level_two:
            advice = "install the new release on every node, and then run `tally cluster upgrade`"
            raise NotApplied("UPGRADE_REQUIRED", f"{feature} needs level 2; {advice}")

    def close(self) -> None:
        self._is_closed = True
        for node in self._nodes:
            node.close()


def _final(refusal: TallyError, repeat: Repeat, may_have_applied: bool) -> TallyError:
    """What the refusal of the last attempt says about the whole call."""
    # If the stream itself refuses a numbered call, that is its answer to every attempt.
    refuses_all = repeat is Repeat.NUMBERED and refusal.reason not in refusals.UNSEEN
    if may_have_applied and not refuses_all:
        return OutcomeUnknown(refusal.reason, refusal.message)
    return refusal
