"""Compile every Triton kernel for real GPUs, through its launcher, and print what each uses.

It needs no GPU. Run it in a process of its own, without TRITON_INTERPRET.
"""

import json
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime import driver
from triton.runtime.jit import JITFunction

from tests.kernels.cases import CASES, leaves, value_and_gradients
from torchgb.kernels import paths

SIZES = {
    "classes": [(5, torch.float32), (1000, torch.bfloat16), (10, torch.float64)],
    "dimensions": [(4, torch.float16), (32, torch.float32), (3, torch.float64)],
}


class AbsentGPU:
    def __init__(self, capability):
        self.capability = capability

    def get_current_target(self):
        return GPUTarget("cuda", self.capability, 32)

    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0


def usage(kernel):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        tool = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
        command = [tool, "-res-usage", file.name]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    found = {key: int(value) for key, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", text)}
    return found | {"target": re.search(r"\.target (sm_\d+)", kernel.asm["ptx"])[1]}


def main(capability):
    warnings.filterwarnings("error", "The Triton kernel")
    driver.set_active(AbsentGPU(capability))
    compiled = []
    JITFunction.__getitem__ = lambda kernel, grid: (
        lambda *args, **options: compiled.append(kernel.warmup(*args, grid=grid, **options))
    )
    paths._check_forced = lambda path, device: None
    for name, case in CASES.items():
        for width, dtype in SIZES[
            "dimensions" if name in ("mixture", "responsibilities") else "classes"
        ]:
            operands = leaves(case.make(200, width, (), (2,) if width < 10 else ()), dtype)
            value_and_gradients(lambda *a, case=case: case.front(*a, path="triton"), operands)
            for kernel in compiled:
                about = {
                    "operator": name,
                    "kernel": kernel.name,
                    "width": width,
                    "dtype": str(dtype),
                }
                print(json.dumps(about | usage(kernel)))
            compiled.clear()


if __name__ == "__main__":
    main(int(sys.argv[1]))
