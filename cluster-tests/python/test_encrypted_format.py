"""The encrypted format of docs/guides/codecs.md, written again to check that page's vectors."""

import json
import os
import unittest
from base64 import b64decode, urlsafe_b64decode, urlsafe_b64encode
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESSIV

VERSION = b"\x01"
NONCE_BYTES = 16
VECTORS = Path(__file__).parents[2] / "clients/rust/vectors/encryption.json"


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


class Vectors(unittest.TestCase):
    def test_each_is_read_and_written(self):
        file = json.loads(VECTORS.read_text(encoding="utf-8"))
        codec = Encryption(file["secret"])
        self.assertEqual(len(file["vectors"]), 4)
        for vector in file["vectors"]:
            key = vector["key"]
            value = b64decode(vector["value"])
            stored = b64decode(vector["stored_value"])

            self.assertEqual(codec.decode_key(vector["stored_key"]), key)
            self.assertEqual(codec.decode_value(key, stored), value)
            self.assertEqual(codec.encode_key(key), vector["stored_key"])
            self.assertEqual(codec.encode_value(key, value, b64decode(vector["nonce"])), stored)
