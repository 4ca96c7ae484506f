"""What a compose deployment's first container does. Engines rerun it, even in mid-run."""

import contextlib
import os
from pathlib import Path

from sensemble.launcher.deploy.bundles import Document, key_pair, read_document
from sensemble.launcher.deploy.bundling import rank_of, with_keys
from sensemble.launcher.deploy.compose import BUNDLES, OUT, OWNER, bundle_name, read_network
from sensemble.launcher.deploy.image import USER
from sensemble.launcher.deploy.writing import write_secret
from sensemble.protocol.transport.endpoint import KeyPair, new_keys


def prepare_volumes(root: Path) -> str:
    """Return what to tell the user."""
    if os.getuid() == 0:
        _hand_over(root)
    return fill_volumes(root)


def fill_volumes(root: Path) -> str:
    """A process keeps its key for as long as the deployment and its volume last."""
    network = read_network(root)
    paths = {
        label: root / BUNDLES / label / bundle_name(keyless["deployment"], rank_of(keyless))
        for label, keyless in network.items()
    }
    kept = {label: _kept_keys(paths[label].parent, each) for label, each in network.items()}
    keys = {rank_of(keyless): kept[label] or new_keys() for label, keyless in network.items()}
    for label, keyless in network.items():
        write_secret(paths[label], with_keys(keyless, keys))
        for stale in set(paths[label].parent.glob("*.json")) - {paths[label]}:
            stale.unlink()
    made = sum(pair is None for pair in kept.values())
    return f"made keys for {made} processes" if made else "the keys are in place"


def _hand_over(root: Path) -> None:
    """Give the mounts to the containers' user, and become that user.

    The output folder takes the group of a file of the user's. Seen from in here that is the right
    one under any engine: the user's own with rootful Docker, and 0 with a rootless one.
    """
    for volume in (root / BUNDLES).iterdir():
        os.chown(volume, USER, USER)
    # A virtual machine's shared folder may refuse, and lets everyone write anyway.
    with contextlib.suppress(PermissionError):
        os.chown(root / OUT, USER, (root / OWNER).stat().st_gid)
        (root / OUT).chmod((root / OUT).stat().st_mode | 0o2770)
    os.setgroups([])
    os.setgid(USER)
    os.setuid(USER)


def _kept_keys(volume: Path, keyless: Document) -> KeyPair | None:
    """A node that comes back after it was revoked has a new rank, and must get a new key."""
    for bundle in map(read_document, volume.glob("*.json")):
        if (bundle["deployment"], rank_of(bundle)) == (keyless["deployment"], rank_of(keyless)):
            return key_pair(bundle["secret_key"])
    return None
