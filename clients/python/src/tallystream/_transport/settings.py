"""What a program has said about its cluster, with the defaults from the environment."""

import os
import ssl
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from .._units import Duration, seconds_of

# These are the nodes of `tally dev`.
DEFAULT_SERVERS = "127.0.0.1:7420,127.0.0.1:7421,127.0.0.1:7422"
# A node is asked to wait at most this many seconds for a leader, so that the client soon leaves one
# that is cut off from the others.
LEADER_WAIT_MAX = 0.4


@dataclass(frozen=True)
class Settings:
    """Durations are in seconds."""

    addresses: tuple[tuple[str, int], ...]
    tls: ssl.SSLContext | None
    timeout: float
    ping_timeout: float
    leader_wait: float
    # This holds the token.
    metadata: dict[str, str] = field(repr=False)

    @classmethod
    def read(
        cls,
        servers: str | Sequence[str] | None,
        token: str | None,
        tls_ca: str | os.PathLike[str] | None,
        timeout: Duration,
        ping_timeout: Duration,
    ) -> Self:
        if servers is None:
            servers = os.environ.get("TALLY_SERVER") or DEFAULT_SERVERS
        addresses = servers.split(",") if isinstance(servers, str) else servers
        if not addresses:
            raise ValueError("no server was given")
        if not seconds_of(timeout) or not seconds_of(ping_timeout):
            raise ValueError("a timeout must be more than 0")

        leader_wait = min(LEADER_WAIT_MAX, seconds_of(timeout) / 8)
        metadata = {"tally-leader-wait-ms": str(round(leader_wait * 1000))}
        if token := (token or _token_from_environment()).strip():
            if not (token.isascii() and token.isprintable()):
                raise ValueError("a token is one word in ASCII")
            metadata["authorization"] = f"Bearer {token}"

        tls_ca = tls_ca or os.environ.get("TALLY_TLS_CA")
        return cls(
            addresses=tuple(_host_and_port(address.strip()) for address in addresses),
            tls=_trusting(tls_ca) if tls_ca else None,
            timeout=seconds_of(timeout),
            ping_timeout=seconds_of(ping_timeout),
            leader_wait=leader_wait,
            metadata=metadata,
        )


def _token_from_environment() -> str:
    if token := os.environ.get("TALLY_TOKEN"):
        return token
    file = os.environ.get("TALLY_TOKEN_FILE")
    return Path(file).read_text(encoding="utf-8-sig") if file else ""


def _host_and_port(address: str) -> tuple[str, int]:
    flaw = f"the server {address!r} is not of the form HOST:PORT"
    try:
        parts = urlsplit(f"//{address}")
        port = parts.port
    except ValueError:
        raise ValueError(flaw) from None
    if not parts.hostname or not port or parts.netloc != address:
        raise ValueError(flaw)
    return parts.hostname, port


def _trusting(ca_file: str | os.PathLike[str]) -> ssl.SSLContext:
    context = ssl.create_default_context(cadata=Path(ca_file).read_text(encoding="utf-8-sig"))
    context.set_alpn_protocols(["h2"])
    return context
