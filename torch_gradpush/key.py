"""The secret that the members of a job share."""

import hmac
import os
import secrets

ADVICE = "Run `gradpush key` once, and set GRADPUSH_KEY to its output on every machine"
_SHORTEST = 32
"""Anybody who connects sees something made from the key, and can test guesses against it offline."""


def new_key() -> str:
    return secrets.token_hex(32)


def read_key(key: str | None = None) -> str:
    """Return ``key``, which is by default ``GRADPUSH_KEY``, without any space around it, or else nothing."""
    key = os.environ.get("GRADPUSH_KEY", "") if key is None else key
    if not isinstance(key, str):
        raise TypeError(f"key must be a string from `gradpush key`, not {type(key).__name__}")
    if 0 < len(key := key.strip()) < _SHORTEST:
        raise ValueError(f"the key is too short: it needs {_SHORTEST} random characters. {ADVICE}")
    return key


def sign(key: str, text: str) -> str:
    return hmac.new(key.encode(errors="replace"), text.encode(), "sha256").hexdigest()


def is_signed(key: str, text: str, signature: str) -> bool:
    return hmac.compare_digest(sign(key, text).encode(), signature.encode())
