"""Solves on an accelerator, which is simulated: the same results, and no wait for the device in a fixed step."""

import subprocess
import sys
from pathlib import Path


def test_the_main_solves_on_a_simulated_accelerator():
    command = [sys.executable, "-m", "tests.on_simulated_device"]
    child = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr[-3000:]
