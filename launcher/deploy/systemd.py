"""A systemd unit for each process of a lasting network on a LAN."""

import getpass
import os
import re
import sysconfig
from dataclasses import dataclass
from pathlib import Path

from sensemble.errors import InputError
from sensemble.settings import FUSION_NAME

_UNIT = """\
# Written by `sensemble deploy`. Copy it to /etc/systemd/system on its host, and there run:
#   systemctl enable --now {name}
[Unit]
Description=sensemble {label}
Wants=network-online.target
After=network-online.target time-sync.target
StartLimitIntervalSec=0

[Service]
User={user}
# Where sensemble may be installed on the host.
Environment={path}
ExecStart={command}
Restart=always
RestartSec=2
SyslogIdentifier=sensemble-{label}
NoNewPrivileges=yes
ProtectSystem=full

[Install]
WantedBy=multi-user.target
"""
_PROGRAM_FOLDERS = "/opt/sensemble/bin:/usr/local/bin:/usr/bin:/bin"


@dataclass(frozen=True)
class Hosts:
    """Where each host keeps its bundle, and who runs it there."""

    folder: Path
    user: str


def hosts_like_this_one(out: Path, folder: Path | None, user: str | None) -> Hosts:
    if folder and not folder.is_absolute():
        raise InputError(f"--host-folder: {folder} should be an absolute path")
    if user and not re.fullmatch(r"\w[\w.@-]*", user):
        raise InputError(f"--host-user: {user!r} is not a user's name")
    try:
        user = user or getpass.getuser()
    except (KeyError, OSError):  # this user has no name, as in some containers
        user = str(os.getuid())
    return Hosts(folder or out.resolve(), user)


def unit_name(label: str) -> str:
    return f"sensemble-{label}.service"


def unit(label: str, hosts: Hosts, reads_stdin: bool) -> str:
    bundle = str(hosts.folder / f"{label}.json")
    if label == FUSION_NAME:
        command = ["/usr/bin/env", "sensemble", "fusion", bundle, "--out", f"{hosts.folder}/out"]
    elif reads_stdin:  # when either end stops, both are started again
        feeder = str(hosts.folder / f"{label}.feed")
        command = ["/bin/sh", "-c", '"$0" | sensemble node "$1"', feeder, bundle]
    else:
        command = ["/usr/bin/env", "sensemble", "node", bundle]
    return _UNIT.format(
        name=unit_name(label),
        label=label,
        user=hosts.user.replace("%", "%%"),
        path=_quoted(f"PATH={sysconfig.get_path('scripts')}:{_PROGRAM_FOLDERS}"),
        command=" ".join(_quoted(word).replace("$", "$$") for word in command),
    )


def _quoted(word: str) -> str:
    """As systemd.syntax(7) has it, with no specifier left to expand."""
    if re.fullmatch(r"[\w/.:=-]+", word, re.ASCII):
        return word
    escaped = (
        char
        if char.isprintable() and char not in '"\\'
        else "".join(f"\\x{byte:02x}" for byte in os.fsencode(char))
        for char in word
    )
    return f'"{"".join(escaped)}"'.replace("%", "%%")
