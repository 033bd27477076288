"""CURVE keys, as the 40 characters of text in which ZeroMQ writes them."""

import zmq
from zmq.utils import z85

KEY_CHARACTERS = 40


def new_secret_key() -> str:
    return zmq.curve_keypair()[1].decode()


def public_key_of(secret_key: str) -> str:
    return zmq.curve_public(secret_key.encode()).decode()


def key_text(raw_key: bytes) -> str:
    text: bytes = z85.encode(raw_key)
    return text.decode()


def is_key(text: str) -> bool:
    try:
        return len(text) == KEY_CHARACTERS and key_text(z85.decode(text)) == text
    except Exception:  # z85 lets KeyError, ValueError and struct.error through
        return False
