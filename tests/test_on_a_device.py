"""Runs tests/devices in a process of its own, since a stand-in accelerator cannot be taken out of one."""

import subprocess
import sys

import pytest

from experiments.benchmarks import stand_in
from tests.manual import ROOT


def test_the_library_on_another_device(request):
    device = request.config.getoption("--device")
    if device is None and not stand_in.IS_AVAILABLE:
        pytest.skip("this PyTorch does not let Python define a device")
    options = [] if device is None else ["--device", device]
    command = [sys.executable, "-m", "pytest", "tests/devices", "-q", "-p", "no:cacheprovider", *options]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
