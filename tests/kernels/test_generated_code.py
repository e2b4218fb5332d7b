import json
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from tests.kernels.cases import CASES
from torchgb.kernels import simd
from torchgb.kernels.binned import cpu as binned
from torchgb.kernels.kl import cpu as kl
from torchgb.kernels.layout import Strided
from torchgb.kernels.mixture import cpu as mixture


@pytest.mark.parametrize("capability", [80, pytest.param(90, marks=pytest.mark.slow)])
def test_triton_kernels_compile_without_spills(capability):
    pytest.importorskip("triton")
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", "tests.kernels.cubins", str(capability)]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    kernels = [json.loads(line) for line in done.stdout.splitlines()]
    expected = {(name, kernel) for name in CASES for kernel in ("_forward", "_backward")}
    assert {(kernel["operator"], kernel["kernel"]) for kernel in kernels} == expected
    for kernel in kernels:
        assert (kernel["target"], kernel["STACK"], kernel["LOCAL"]) == (f"sm_{capability}", 0, 0), (
            kernel
        )


TILE, FLAT = np.ones((4, 64), np.float32), np.ones(64, np.float32)
TABLE = Strided(FLAT, 1, 1, 0, 21, 1, 1, 21, False)
LOOPS = [
    (kl._divergence, (TILE, TILE, 0, TILE), 1),
    (kl._observed_gradient, (TILE, TILE, TILE, 0, TILE), 2),
    (binned.masses, (TILE, TILE > 0, 0, TILE, TILE, TILE), 2),
    (binned.to_loss, (TILE, 0), 2),
    (mixture._normalise, ((TILE,) * 4, 0, TABLE, 0), 1),
    (mixture._responsibility, ((TILE,) * 4, 0, FLAT, 0), 1),
]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="checked on x86-64 only")
@pytest.mark.parametrize(("function", "arguments", "count"), LOOPS)
def test_each_exp_and_log_is_vectorised(function, arguments, count):
    fresh = numba.njit(**simd._OPTIONS | {"cache": False, "_nrt": False})(function.py_func)
    fresh.compile(tuple(numba.typeof(argument) for argument in arguments))
    (code,) = fresh.inspect_llvm().values()
    assert not re.search(r"call .*@(llvm\.)?(exp|log)", code)
    # Each moves the exponent's bits by 23 places, and here does so on a whole vector.
    assert len(re.findall(r"(?:shl|lshr)[a-z ]* <\d+ x i\d+> .*23", code)) >= count
