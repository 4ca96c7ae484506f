"""`sensemble init`: a commented scenario, for the built-in network or for the user's recordings."""

from collections.abc import Callable, Sequence
from pathlib import Path

from sensemble.errors import InputError
from sensemble.scenario.loading import BUILT_IN

_DEFAULT = "scenario.toml"


def write_scenario(
    paths: Sequence[Path], out: Path | None, given: dict[str, object], say: Callable[[str], None]
) -> tuple[Path, bool]:
    """Return the file, and whether it is for recordings. `given` holds keys for every node.

    One path that is no recording, and no folder of them, says where the built-in network goes.
    """
    if out is None and (named := [path for path in paths if path.suffix.lower() == ".toml"]):
        out, paths = named[-1], [path for path in paths if path is not named[-1]]
    elif (
        out is None and len(paths) == 1 and not paths[0].exists() and not _is_for_samples(paths[0])
    ):
        out, paths = paths[0], []
    file = out or Path(_DEFAULT)
    file = file / _DEFAULT if file.is_dir() else file
    text = None
    if paths:
        from sensemble.launcher.init.choices import scenario_text
        from sensemble.launcher.init.survey import survey

        if sensors := survey(paths, given, say):
            text = scenario_text(sensors, given, file.absolute().parent, say)
        elif len(paths) == 1:
            say(f"{paths[0]} holds no recordings, so this is the built-in simulated network")
            file = file if out else paths[0] / _DEFAULT
        else:
            raise InputError(f"there are no recordings in {', '.join(map(str, paths))}")
    content = BUILT_IN.read_bytes() if text is None else text.encode()
    try:
        with file.open("xb") as new:
            new.write(content)
    except FileExistsError:
        raise InputError(f"{file}: already exists; name another file with --out") from None
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}") from None
    return file, text is not None


def _is_for_samples(path: Path) -> bool:
    """A recording's name that is mistyped must not become a scenario's."""
    from sensemble.launcher.init.survey import looks_like_samples

    return looks_like_samples(path)
