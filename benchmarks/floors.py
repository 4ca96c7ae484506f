"""The bare programs that sensemble is measured against: python floors.py ring|hop."""

import multiprocessing
import statistics
import sys
import time
from typing import Any

import msgpack
import zmq

NODES, ROUNDS, HOPS = 10, 3_000, 1_000


def _connected(rank: int, ports: Any, barrier: Any, peers: list[int]) -> tuple[Any, list[Any]]:
    context = zmq.Context.instance()
    pull = context.socket(zmq.PULL)
    ports[rank] = pull.bind_to_random_port("tcp://127.0.0.1")
    barrier.wait()
    pushes = [context.socket(zmq.PUSH) for _ in peers]
    for push, peer in zip(pushes, peers, strict=True):
        push.connect(f"tcp://127.0.0.1:{ports[peer]}")
    time.sleep(0.2)
    barrier.wait()
    return pull, pushes


def ring(rank: int, ports: Any, barrier: Any) -> None:
    """Average one number with both neighbours, in lockstep and in the clear."""
    pull, pushes = _connected(rank, ports, barrier, [(rank - 1) % NODES, (rank + 1) % NODES])
    value, inbox, began = float(rank), {}, time.perf_counter()
    for step in range(ROUNDS):
        for push in pushes:
            push.send(msgpack.packb((step, value)))
        while len(inbox.get(step, ())) < 2:
            when, theirs = msgpack.unpackb(pull.recv())
            inbox.setdefault(when, []).append(theirs)
        value = (value + sum(inbox.pop(step))) / 3
    if rank == 0:
        print((time.perf_counter() - began) / ROUNDS)
    barrier.wait()


def hop(rank: int, ports: Any, barrier: Any) -> None:
    """One message to an idle process, every 5 ms."""
    pull, (push,) = _connected(rank, ports, barrier, [1 - rank])
    delays = []
    for _ in range(HOPS):
        if rank:
            time.sleep(0.005)
            push.send(msgpack.packb(time.monotonic()))
        else:
            sent = msgpack.unpackb(pull.recv())
            delays.append(time.monotonic() - sent)
    if delays:
        print(statistics.median(delays), statistics.quantiles(delays, n=100)[-1])
    barrier.wait()


if __name__ == "__main__":
    work, count = {"ring": (ring, NODES), "hop": (hop, 2)}[sys.argv[1]]
    forking = multiprocessing.get_context("fork")
    shared = forking.Array("i", count), forking.Barrier(count)
    for rank in range(count):
        forking.Process(target=work, args=(rank, *shared)).start()
