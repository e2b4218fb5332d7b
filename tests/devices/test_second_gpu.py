"""Run each of the `on_*` files in a process of its own, which has pretend GPUs."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.devices import pretend
from tests.ranks.test_torchrun import ROOT, assert_passes


def built(apple=False):
    folder = Path(sys.prefix) if os.access(sys.prefix, os.W_OK) else Path(tempfile.mkdtemp())
    try:
        return {pretend.VARIABLE: str(pretend.build(folder, apple))}
    except pretend.Unavailable as error:
        pytest.skip(f"the pretend GPUs cannot be built: {error}")


def assert_passes_on(gpus, name, apple=False):
    code = f"import pytest, sys; from tests.devices import pretend as p; p.install({apple}); "
    code += "sys.exit(pytest.main(sys.argv[1:]))"
    words = [sys.executable, "-c", code, "-q", "--tb=short", f"tests/devices/{name}.py"]
    done = subprocess.run(words, cwd=ROOT, env=os.environ | gpus, capture_output=True, text=True)
    assert done.returncode == 0 and "skipped" not in done.stdout, done.stdout + done.stderr


@pytest.fixture(scope="module")
def gpus():
    return built()


@pytest.mark.slow("methods")
@pytest.mark.parametrize("name", ["engines", "graphs", "networks", "methods"])
def test_on_the_second_gpu(name, gpus):
    assert_passes_on(gpus, f"on_gpu_{name}")


@pytest.mark.slow
def test_on_apples_gpu():
    assert_passes_on(built(apple=True), "on_apple_gpu", apple=True)


@pytest.mark.slow
def test_each_rank_takes_its_own_gpu(gpus, tmp_path, monkeypatch):
    monkeypatch.setenv(pretend.VARIABLE, gpus[pretend.VARIABLE])
    assert_passes(tmp_path, "own_gpu", job="tests.devices.job")
