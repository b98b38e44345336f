"""Print a pin at the lowest declared version of each run-time dependency but torch."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    name, bounds = requirement.split(">=")
    if name != "torch":
        print(f"{name}=={bounds.split(',')[0]}")
