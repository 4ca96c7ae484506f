"""`sensemble status`: whether a network is healthy now, and not merely when it last said so."""

import json
import time
from dataclasses import replace
from pathlib import Path

from sensemble.errors import InputError
from sensemble.fusion.storage.files import STATUS_FILE
from sensemble.fusion.storage.status import NetworkStatus
from sensemble.launcher.wording import counted, printable
from sensemble.results import checked, read_json

# A status comes each second. This leaves room for a busy host.
FRESH_SECONDS = 5.0


def aged(status: NetworkStatus, age: float) -> NetworkStatus:
    """What it is worth `age` seconds after it was made."""
    if abs(age) <= FRESH_SECONDS or status.phase in ("complete", "stopped"):
        return status
    problem = f"stale: the fusion center has not been heard from for {age:,.0f} s"
    if age < 0:
        problem = f"dated {-age:,.0f} s in the future; check the clocks"
    return replace(status, healthy=False, problems=[problem, *status.problems])


def verdict(status: NetworkStatus) -> str:
    return "healthy" if status.healthy else f"NOT healthy: {'; '.join(status.problems)}"


def check_status(folder: Path, as_json: bool = False) -> tuple[str, bool]:
    """The text to print, and whether the network is healthy."""
    path = folder / STATUS_FILE
    try:
        status = checked(NetworkStatus, read_json(path), path)
    except InputError as error:
        failure = {"healthy": False, "problems": [str(error)]}
        return json.dumps(failure) if as_json else printable(f"NOT healthy: {error}"), False
    # A copy has a new file time, and a file server may have another clock.
    status = aged(
        status, time.time() - min(status.updated_unix, path.stat().st_mtime + FRESH_SECONDS)
    )
    return status.to_json() if as_json else printable(_text(status)), status.healthy


def _text(status: NetworkStatus) -> str:
    width = max((len(node.name) for node in status.nodes), default=0)
    lines = [
        verdict(status),
        f"decided {counted(status.decided, 'window')}"
        + f" ({status.undecided:,} with no report)" * (status.undecided > 0)
        + f", {counted(status.events, 'event')}; lag {status.lag_seconds:.1f} s",
    ]
    for node in status.nodes:
        doing = "" if status.phase == "starting" or node.health == "lost" else node.state
        lines.append(f"  {node.name:<{width}}  {node.health:<11}  {doing}".rstrip())
    return "\n".join(lines)
