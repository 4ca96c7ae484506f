"""The build context of the image: a Dockerfile, and a copy of the sensemble that is running."""

import hashlib
import json
import os
import tomllib
from collections.abc import Mapping
from importlib import metadata, resources
from pathlib import Path

from jinja2 import Template

# Neither root nor, on most machines, any account of the host.
USER = 10_001

_PACKAGE = Path(__file__).parents[2]
_SOURCE = "source"
_PROJECT = """\
[build-system]
requires = ["setuptools>=77"]
build-backend = "setuptools.build_meta"

[project]
name = "sensemble"
version = {version}
dependencies = {dependencies}
optional-dependencies.seismic = {seismic}
scripts.sensemble = "sensemble.launcher.cli.main:main"

[tool.setuptools]
packages.find = {{}}
package-data."*" = ["**/*"]
"""


def dockerfile(source: str, seismic: bool) -> str:
    text = resources.files(__package__).joinpath("Dockerfile.j2").read_text()
    template = Template(text, keep_trailing_newline=True)
    return str(template.render(source=source, seismic=seismic, user=USER))


def context_files(seismic: bool) -> dict[str, str | Path]:
    """It needs no checkout, and the containers run the very release that cut their bundles."""
    files: dict[str, str | Path] = {
        "Dockerfile": dockerfile(_SOURCE, seismic),
        ".dockerignore": f"*\n!{_SOURCE}\n",
        f"{_SOURCE}/pyproject.toml": _project(),
    }
    for folder, _, names in sorted(os.walk(_PACKAGE, followlinks=True)):
        for path in (Path(folder, name) for name in sorted(names)):
            if "__pycache__" not in path.parts:
                files[f"{_SOURCE}/{path.relative_to(_PACKAGE.parent).as_posix()}"] = path
    return files


def digest(files: Mapping[str, str | Path]) -> str:
    """As the image's tag, it has the image built again only when its source has changed."""
    summed = hashlib.sha256()
    for name, content in files.items():
        summed.update(os.fsencode(name))
        summed.update(content.read_bytes() if isinstance(content, Path) else content.encode())
    return summed.hexdigest()[:12]


def version() -> str:
    return str(_metadata()["version"])


def _project() -> str:
    return _PROJECT.format_map({key: json.dumps(value) for key, value in _metadata().items()})


def _metadata() -> dict[str, object]:
    """An editable install's metadata lags its checkout."""
    file = _PACKAGE.parent / "pyproject.toml"
    project = tomllib.loads(file.read_text()).get("project", {}) if file.exists() else {}
    if project.get("name") == "sensemble":
        return {key: project[key] for key in ("version", "dependencies")} | {
            "seismic": project["optional-dependencies"]["seismic"]
        }
    required = [each.partition(";") for each in metadata.requires("sensemble") or ()]
    return {
        "version": metadata.version("sensemble"),
        "dependencies": ["".join(each) for each in required if "extra" not in each[2]],
        "seismic": [name for name, _, marker in required if "seismic" in marker],
    }
