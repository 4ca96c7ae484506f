"""The `host:port` form of an address."""

import ipaddress
import re

_FORM = re.compile(r"(?:\[(?P<six>[^\]]+)\]|(?P<name>\w[\w.-]{0,252})):(?P<port>[0-9]{1,5})", re.A)


def split_address(address: str) -> tuple[str, int]:
    """The host, without an IPv6 address's brackets, and the port."""
    match = _FORM.fullmatch(address)
    if not match:
        raise ValueError("should be host:port, with an IPv6 host in brackets as in [fd00::1]:7700")
    if match["six"]:
        ipaddress.IPv6Address(match["six"])
    if not 0 < int(match["port"]) < 65_536:
        raise ValueError("should have a port from 1 to 65535")
    return match["six"] or match["name"], int(match["port"])


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
