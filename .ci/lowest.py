"""Print pip constraints that hold each of the package's dependencies at its stated floor."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in [*project["dependencies"], *project["optional-dependencies"]["seismic"]]:
    name, floor = requirement.split(">=")
    print(f"{name}=={floor}")
