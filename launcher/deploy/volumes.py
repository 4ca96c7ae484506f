"""What a compose deployment's first container does. Engines rerun it, even in mid-run."""

import contextlib
import os
from pathlib import Path

from sensemble.errors import InputError
from sensemble.launcher.deploy.bundle_format import Document
from sensemble.launcher.deploy.bundles import key_pair, read_document
from sensemble.launcher.deploy.compose import (
    BUILT_IN,
    BUNDLES,
    DRAFTS,
    OUT,
    OWNER,
    bundle_name,
    container_drafts,
)
from sensemble.launcher.deploy.drafts import rank_of, sealed
from sensemble.launcher.deploy.image import USER
from sensemble.launcher.deploy.writing import write_secret
from sensemble.protocol.transport.endpoint import KeyPair, new_keys
from sensemble.scenario.loading import load_scenario


def prepare_volumes(root: Path) -> str:
    """Return what to tell the user."""
    if os.getuid() == 0:
        _hand_over(root)
    return fill_volumes(root)


def fill_volumes(root: Path) -> str:
    """A process keeps its key for as long as the deployment and its volume last."""
    drafts = _drafts(root / DRAFTS)
    paths = {
        label: root / BUNDLES / label / bundle_name(draft["deployment"])
        for label, draft in drafts.items()
    }
    kept = {label: _kept_keys(path) for label, path in paths.items()}
    keys = {rank_of(draft): kept[label] or new_keys() for label, draft in drafts.items()}
    for label, draft in drafts.items():
        for stale in set(paths[label].parent.glob("*.json")) - {paths[label]}:
            stale.unlink()
        write_secret(paths[label], sealed(draft, keys))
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


def _drafts(path: Path) -> dict[str, Document]:
    if not path.exists():
        return container_drafts(load_scenario(), None, BUILT_IN)
    drafts = read_document(path)
    if not isinstance(drafts, dict) or not all(map(_is_draft, drafts.values())):
        raise InputError(f"{DRAFTS}: is not as `sensemble deploy` wrote it; deploy again")
    return drafts


def _is_draft(draft: object) -> bool:
    return isinstance(draft, dict) and {"role", "deployment"} <= draft.keys()


def _kept_keys(path: Path) -> KeyPair | None:
    return key_pair(read_document(path)["secret_key"]) if path.exists() else None
