"""Compiled code on disk is never stale, and no fault of the cache stops a run."""

import errno
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchgb
from torchgb.core.runtime.notices import compiling

SOURCE = """
from torchgb.kernels.simd import compiled

@compiled
def double(x):
    return 2 * x
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Returns a function's result, and whether its code came from the cache."""
    (tmp_path / "doubling.py").write_text(SOURCE)

    def run():
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        monkeypatch.setitem(sys.modules, "doubling", importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module := sys.modules["doubling"])
        run.folder = Path(module.double._cache.cache_path)
        return module.double(4), bool(module.double.stats.cache_hits)

    return run


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:999] + b[:998:-1]]
)
def test_a_damaged_entry_is_compiled_again(load, damage):
    assert [load(), load()] == [(8, False), (8, True)]
    (entry,) = load.folder.glob("*.numba")
    entry.write_bytes(damage(entry.read_bytes()))
    assert [load(), load()] == [(8, False), (8, True)]


def test_a_full_disk_leaves_no_file_and_stops_nothing(load, monkeypatch):
    def full(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert [load(), load()] == [(8, False)] * 2
    assert not list(load.folder.glob("doubling.double*"))


def test_processes_share_a_cache_and_notice_an_upgraded_helper(tmp_path):
    package = tmp_path / "torchgb"
    shutil.copytree(torchgb.__path__[0], package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "outer.py").write_text(
        SOURCE.replace("2 * x", "factor() * x") + "from torchgb.helper import factor"
    )
    code = "from torchgb.outer import double; print(double(4), double(0.5))"
    options = {"env": os.environ | {"PYTHONPATH": str(tmp_path)}, "cwd": tmp_path, "text": True}
    for factor in (2, 3):
        helper = SOURCE.replace("double(x)", "factor()").replace("2 * x", str(factor))
        (package / "helper.py").write_text(helper)
        command = [sys.executable, "-B", "-c", code]
        ranks = [subprocess.Popen(command, stdout=subprocess.PIPE, **options) for _ in range(2)]
        assert {rank.communicate()[0] for rank in ranks} == {f"{4 * factor} {factor / 2}\n"}
    assert len(list(package.rglob("outer.double*"))) <= 2


def test_compiling_is_announced_once_and_only_when_it_happens(load, monkeypatch, capsys):
    monkeypatch.setattr(compiling, "shown", True)
    for expected in 1, 0:
        monkeypatch.setattr(compiling, "said", False)
        load()
        assert capsys.readouterr().err.count("Compiling") == expected
