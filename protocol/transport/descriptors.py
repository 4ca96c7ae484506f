"""How many file descriptors the transport needs. libzmq may abort if it runs out of them."""

import errno
import os
import resource
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import zmq

from sensemble.errors import RunError

SPARE_DESCRIPTORS = 64


@cache
def descriptors_per_peer() -> int:
    """A connection each way, and three ZeroMQ sockets: one that sends, and two that watch it.

    Each of those is woken through an eventfd where there is one, and else through a socket pair.
    """
    with out_of_descriptors(), zmq.Context() as context, context.socket(zmq.PAIR) as probe:
        paired = stat.S_ISSOCK(os.fstat(int(probe.fd)).st_mode)
    return 2 + 3 * (2 if paired else 1)


def allow_descriptors(peers: int) -> None:
    """Raise this process's limit to what these peers need, or raise RunError."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= 8 * peers + SPARE_DESCRIPTORS:
        return
    needed = descriptors_per_peer() * peers + SPARE_DESCRIPTORS
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(needed, soft), hard))
    except (ValueError, OSError):
        raise RunError(
            f"{peers} peers need {needed:,} file descriptors in one process, but the limit is "
            f"{soft if hard > needed else hard:,}; raise it with `ulimit -n`"
        ) from None


@contextmanager
def out_of_descriptors() -> Iterator[None]:
    """Turn that one failure into a RunError: other files may have used up the allowance."""
    try:
        yield
    except (OSError, zmq.ZMQError) as error:
        if error.errno not in (errno.EMFILE, errno.ENFILE):
            raise
        limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        raise RunError(
            f"ran out of file descriptors, at a limit of {limit:,}; raise it with `ulimit -n`"
        ) from None
