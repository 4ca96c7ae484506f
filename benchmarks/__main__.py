"""Run every benchmark, or those named: python -m benchmarks [NAME ...]. Linux only."""

import os
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks import (
    coded,
    growth,
    latency,
    quality,
    recordings,
    scale,
    soak,
    speed,
    sta_lta,
    storage,
)

BENCHMARKS = {
    "start": speed.start_up,
    "round": speed.gossip_round,
    "throughput": speed.throughput,
    "latency": latency.measure,
    "memory": scale.memory_per_process,
    "processes": scale.many_processes,
    "simulate": scale.large_simulation,
    "threshold": scale.threshold,
    "windows": scale.ten_times_the_windows,
    "storage": storage.measure,
    "coded": coded.measure,
    "soak": soak.measure,
    "growth": growth.measure,
    "quality": quality.measure,
    "recordings": recordings.measure,
    "sta-lta": sta_lta.measure,
}

chosen = sys.argv[1:] or list(BENCHMARKS)
if unknown := set(chosen) - set(BENCHMARKS):
    sys.exit(f"no benchmark is called {min(unknown)}; there are {', '.join(BENCHMARKS)}")
print("| Work | Measured | Target |\n|---|---|---|")
for name in chosen:
    for row in BENCHMARKS[name]():
        print(f"| {' | '.join(row)} |", flush=True)
