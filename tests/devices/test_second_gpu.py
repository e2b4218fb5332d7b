"""Run the `on_gpu_*` files in a process of their own, which has two pretend GPUs."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.devices import pretend
from tests.ranks.test_torchrun import ROOT, assert_passes


@pytest.fixture(scope="module")
def gpus():
    folder = Path(sys.prefix) if os.access(sys.prefix, os.W_OK) else Path(tempfile.mkdtemp())
    try:
        return {pretend.VARIABLE: str(pretend.build(folder))}
    except pretend.Unavailable as error:
        pytest.skip(f"the pretend GPUs cannot be built: {error}")


@pytest.mark.slow("methods")
@pytest.mark.parametrize("name", ["engines", "networks", "methods"])
def test_on_the_second_gpu(name, gpus):
    code = "import pytest, sys; from tests.devices import pretend as p; p.install(); "
    code += "sys.exit(pytest.main(sys.argv[1:]))"
    words = [sys.executable, "-c", code, "-q", "--tb=short", f"tests/devices/on_gpu_{name}.py"]
    done = subprocess.run(words, cwd=ROOT, env=os.environ | gpus, capture_output=True, text=True)
    assert done.returncode == 0 and "skipped" not in done.stdout, done.stdout + done.stderr


@pytest.mark.slow
def test_each_rank_takes_its_own_gpu(gpus, tmp_path, monkeypatch):
    monkeypatch.setenv(pretend.VARIABLE, gpus[pretend.VARIABLE])
    assert_passes(tmp_path, "own_gpu", job="tests.devices.job")
