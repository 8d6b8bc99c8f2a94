"""What compiled libraries print does not reach the standard output of the command."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

NOISY_COMMAND = """
import ctypes, sys
from sparse_gears.cli import commands, main

check = commands.COMMANDS["check"]
commands.COMMANDS["check"] = lambda flags: ctypes.CDLL(None).printf(b"Not enough memory") and check(flags)
sys.exit(main())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it calls printf of the process's own C library")
def test_what_c_prints_stays_out_of_the_json(tmp_path):
    np.save(tmp_path / "P.npy", np.eye(2))
    line = [sys.executable, "-c", NOISY_COMMAND, "check", tmp_path / "P.npy", "--json"]
    buffered = os.environ | {"PYTHONUNBUFFERED": ""}
    done = subprocess.run(line, capture_output=True, text=True, check=True, env=buffered)
    assert json.loads(done.stdout)["singular"] is False
    assert "Not enough memory" in done.stderr
