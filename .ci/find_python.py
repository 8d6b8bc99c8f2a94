"""Print the path of the `oldest` or the `newest` Python on this machine that the project supports.

Looks along PATH, and among the versions that pyenv and uv have installed.
"""

import os
import re
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

# Only a final release of CPython, with its lock and able to make an environment, has wheels for everything.
PROBE = """
import ensurepip, sys, sysconfig
assert sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final"
assert not sysconfig.get_config_var("Py_GIL_DISABLED")
print(*sys.version_info[:2])
"""


def output_of(*command: str | Path) -> str:
    """Empty if the command is missing or fails."""
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return ""


def candidates() -> Iterator[Path]:
    yield Path(sys.executable)
    for folder in os.get_exec_path():
        yield from (
            path for path in Path(folder).glob("python3*") if re.fullmatch(r"python[\d.]+", path.name)
        )
    pyenv = os.environ.get("PYENV_ROOT") or output_of("pyenv", "root") or Path.home() / ".pyenv"
    yield from Path(pyenv).glob("versions/*/bin/python3")
    if uv := output_of("uv", "python", "dir"):
        yield from Path(uv).glob("*/bin/python3")


def supported() -> dict[tuple[int, ...], Path]:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))
    least = tuple(map(int, project["project"]["requires-python"].removeprefix(">=").split(".")))
    in_order = reversed(list(candidates()))  # of two with one version, the first found stays
    found = {tuple(map(int, output_of(path, "-c", PROBE).split())): path for path in in_order}
    return {version: path for version, path in found.items() if version >= least}


if __name__ == "__main__":
    pythons = supported()
    if not pythons:
        sys.exit("found no Python that the project supports")
    print(pythons[{"oldest": min, "newest": max}[sys.argv[1]](pythons)])
