"""Keys and addresses: who a process is, and whom it talks to."""

from dataclasses import dataclass, field

import zmq


@dataclass(frozen=True)
class KeyPair:
    """CURVE keys, as Z85 text."""

    public: str
    secret: str = field(repr=False)


@dataclass(frozen=True)
class Peer:
    name: str
    address: str
    public_key: str


@dataclass(frozen=True)
class Endpoint:
    address: str
    keys: KeyPair
    peers: dict[int, Peer]  # by rank; nobody else gets in


def new_keys() -> KeyPair:
    public, secret = zmq.curve_keypair()
    return KeyPair(public.decode(), secret.decode())
