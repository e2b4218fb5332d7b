"""`scripts/gpu` as far as a CPU can take it."""

import os
import re
import runpy
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCRIPT = runpy.run_path(str(ROOT / "scripts" / "gpu.py"))


def gpu(*words, cwd):
    environment = os.environ | {"PYTHON": sys.executable, "CUDA_VISIBLE_DEVICES": ""}
    words = [ROOT / "scripts" / "gpu", *words]
    return subprocess.run(words, cwd=cwd, env=environment, capture_output=True, text=True)


def write_wheel(folder, broken):
    """It claims to be a release of pyro-api, and makes the `broken` modules look missing."""
    files = {f"{name}.py": f"raise ModuleNotFoundError({name!r})" for name in broken}
    about = {
        "METADATA": "Metadata-Version: 2.1\nName: pyro-api\nVersion: 99\n",
        "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "RECORD": "",
    }
    files |= {f"pyro_api-99.dist-info/{name}": text for name, text in about.items()}
    with zipfile.ZipFile(folder / "pyro_api-99-py3-none-any.whl", "w") as wheel:
        for name, text in files.items():
            wheel.writestr(name, text)


@pytest.mark.slow
def test_a_dry_run_passes_without_the_optional_packages(tmp_path):
    write_wheel(tmp_path, ["anndata", "arviz", "lifelines", "openpyxl"])
    done = gpu("out", "--dry-run", "--wheels", ".", cwd=tmp_path)
    figures, log = (path.read_text() for path in sorted((tmp_path / "out").iterdir()))
    assert done.returncode == 0, log
    assert "tests: passed" in done.stdout and "tests: passed" in log
    assert "A dry run" in figures and "pyro-api 99" in figures
    assert len(re.findall(r"^torchgb +\d", figures, re.MULTILINE)) == 8
    selected = re.findall(r"\] (\w+) tests/\S+::(\S+)", log)
    assert {outcome for outcome, _ in selected} == {"SKIPPED"}
    assert {"test_cuda_agrees", "test_far_tails[triton-on-cuda]"} <= {name for _, name in selected}


def test_it_refuses_without_a_gpu_and_keeps_earlier_figures(tmp_path):
    (tmp_path / "figures.txt").write_text("earlier")
    done = gpu(".", cwd=tmp_path)
    assert done.returncode == 2 and "--dry-run" in done.stderr and "tests" not in done.stdout
    assert "finds no CUDA device" in (tmp_path / "log.txt").read_text()
    assert (tmp_path / "figures.txt").read_text().startswith("earlier")
    assert "holds no wheels" in gpu(".", "--wheels", ".", cwd=tmp_path).stderr


def test_it_goes_on_after_a_failure_a_crash_and_a_hang(tmp_path):
    deaf = "import os, signal, time; signal.signal(2, signal.SIG_IGN); print('stuck'); os.fork(); "
    deaf += "time.sleep(5); print('survived')"
    codes = {"hang": deaf, "fail": "1 / 0", "crash": "import os; os.kill(os.getpid(), 9)"}
    codes["last"] = "import time; time.sleep(3); print('figure')"  # Longer than its own share.
    steps = [SCRIPT["Step"](name, 3, ["-c", code], "figures.txt") for name, code in codes.items()]
    begun = time.monotonic()
    assert SCRIPT["run"](steps, tmp_path, dict(os.environ)) == 1
    assert time.monotonic() - begun < 12
    figures, log = (path.read_text() for path in sorted(tmp_path.iterdir()))
    assert {"stuck", "figure"} <= set(figures.split()) and "survived" not in figures
    assert "ZeroDivisionError" in log
    assert log.splitlines()[-4:] == [
        "hang: ran out of time",
        "fail: failed with code 1",
        "crash: failed with code -9",
        "last: passed",
    ]


def test_every_benchmark_that_takes_a_device_runs_within_8_minutes():
    steps = SCRIPT["plan"](False, [Path("a.whl")], "site")
    assert sum(step.seconds for step in steps) < 8 * 60
    benchmarks = (ROOT / "scripts" / "benchmarks").rglob("*.py")
    expected = {path for path in benchmarks if '"--device"' in path.read_text()}
    assert {ROOT / step.words[0] for step in steps if "--device" in step.words} == expected


POISONING = """
import pytest, torch

torch.cuda.is_available, torch.cuda.synchronize = lambda: True, lambda: None

def poisoned():
    raise RuntimeError("device-side assert triggered")

def test_first(cuda):
    torch.cuda.synchronize = poisoned
    poisoned()

def test_second(cuda):
    torch.cuda.synchronize()

def test_unmarked(request):
    request.getfixturevalue("cuda")
"""


@pytest.mark.slow
def test_a_poisoned_worker_is_replaced_and_a_test_cannot_hide_from_the_mark(tmp_path):
    shutil.copy(ROOT / "tests" / "conftest.py", tmp_path)
    (tmp_path / "test_it.py").write_text(POISONING)
    words = [sys.executable, "-m", "pytest", "-v", "--numprocesses", "1", "--dist", "worksteal"]
    output = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True).stdout
    assert "RuntimeError: device-side assert" in output, output
    assert "PASSED test_it.py::test_second" in output and "FAILED test_it.py::test_unm" in output
