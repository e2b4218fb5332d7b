"""A helper is compiled only as part of its callers, whether it is fresh or comes from the cache."""

import subprocess
import sys

SOURCE = """
import sys
import numpy as np
from torchgb.kernels.simd import compiled, helper

@helper
def squares(count):
    if count < 0:
        raise ValueError("negative")
    found = np.zeros(count)
    for at in range(count):
        found[at] = at * at
    return found

@helper
def last(count):
    return squares(count)[-1]

@compiled
def shifted(count, shift):
    return last(count) + squares(count)[2] + shift

shift = eval(sys.argv[1])
print(shifted(5, shift), len(squares.stats.cache_hits), len(shifted.stats.cache_hits))
try:
    shifted(-1, shift)
except ValueError as error:
    print(error)
"""


def test_a_helper_serves_fresh_and_cached_callers(tmp_path):
    (tmp_path / "calls.py").write_text(SOURCE)

    def run(shift):
        command = [sys.executable, tmp_path / "calls.py", shift]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()

    assert run("1") == ["21.0", "0", "0", "negative"]
    assert run("0.5") == ["20.5", "1", "0", "negative"]  # A new caller of cached helpers
    assert run("2") == ["22.0", "0", "1", "negative"]
