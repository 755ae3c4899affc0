"""Reads and writes the encrypted format of docs/guides/codecs.md.

Run by itself, it checks the test vectors:

pip install cryptography
python clients/python/examples/encryption.py
"""

import json
import os
from base64 import b64decode, urlsafe_b64decode, urlsafe_b64encode
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESSIV

VERSION = b"\x01"
NONCE_BYTES = 16
VECTORS = Path(__file__).parents[2] / "rust/vectors/encryption.json"


class Encryption:
    """Encrypts keys and values as the Rust client's codec of the same name does."""

    def __init__(self, secret: str) -> None:
        self.cipher = AESSIV(b64decode(secret))

    def _open(self, stored: bytes, associated: list[bytes]) -> bytes:
        if not stored.startswith(VERSION):
            raise ValueError("it is not encrypted, or in a later format")
        return self.cipher.decrypt(stored[1:], associated)

    def encode_key(self, key: str) -> str:
        sealed = (
            VERSION + self.cipher.encrypt(token.encode(), [b"tally key 1"])
            for token in key.split(".")
        )
        return ".".join(urlsafe_b64encode(token).decode().rstrip("=") for token in sealed)

    def decode_key(self, stored: str) -> str:
        # Tokens are stored without Base64's padding. The decoder needs it, and ignores any excess.
        sealed = (urlsafe_b64decode(token + "==") for token in stored.split("."))
        return ".".join(self._open(token, [b"tally key 1"]).decode() for token in sealed)

    def encode_value(self, key: str, value: bytes, nonce: bytes | None = None) -> bytes:
        plain = (nonce or os.urandom(NONCE_BYTES)) + value
        return VERSION + self.cipher.encrypt(plain, [b"tally value 1", key.encode()])

    def decode_value(self, key: str, stored: bytes) -> bytes:
        return self._open(stored, [b"tally value 1", key.encode()])[NONCE_BYTES:]


def main() -> None:
    file = json.loads(VECTORS.read_text(encoding="utf-8"))
    codec = Encryption(file["secret"])
    for vector in file["vectors"]:
        value = b64decode(vector["value"])
        nonce = b64decode(vector["nonce"])
        stored = b64decode(vector["stored_value"])

        key = codec.decode_key(vector["stored_key"])
        read = (key, codec.decode_value(key, stored))
        written = (codec.encode_key(key), codec.encode_value(key, value, nonce))
        if read != (vector["key"], value) or written != (vector["stored_key"], stored):
            raise SystemExit(f"the vector {vector['key']!r} does not hold")
    print(f"{len(file['vectors'])} vectors hold")


if __name__ == "__main__":
    main()
