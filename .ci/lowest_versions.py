"""Print what users may install, each package pinned to the lowest version that pyproject.toml allows."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [names for extra, names in project["optional-dependencies"].items() if extra not in ("test", "dev")]
for requirements in project["dependencies"], *extras:
    for requirement in requirements:
        if ">=" not in requirement:
            sys.exit(f"{requirement} declares no lowest version")
        print(requirement.replace(">=", "=="))
