"""Whole fits, compiled and in torch: the bootstrap's calibrations, and the growth with the rows.

A regression on 5 columns in float32. Each figure is from a process of its own, in which a small fit
of another model has first loaded the libraries. The memory is that process's peak.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
import warnings

import pyro.distributions as dist
import torch

import torchgb

LOSSES = {"squared": lambda r: r.square() / 2, "absolute": torch.abs}
CASES = [f"{loss},nuts,{eta},1000" for eta in ("bootstrap", "coverage") for loss in LOSSES]
CASES += [
    f"squared,{method},calibrate,{10**power}"
    for method in ("nuts", "laplace", "svi")
    for power in (4, 5, 6)
]


def measure(case: str, backend: str) -> None:
    warnings.simplefilter("ignore")
    loss, method, eta, rows = case.split(",")
    options = {"method": method, "eta": eta, "seed": 0, "progress": False}
    options |= {"backend": backend} if backend in ("compiled", "torch") else {}
    torch.manual_seed(0)
    x = torch.randn(int(rows), 5) + 0.7 * torch.randn(int(rows), 1)
    y = x @ torch.randn(5) + (0.5 + x[:, 0].abs()) * torch.randn(int(rows))
    other = torchgb.GibbsPosterior(lambda p, y: (y - p["m"]) ** 2, {"m": dist.Normal(0.0, 9.0)})
    other.fit(y[:50], draws=20, warmup=30, max_thin=1, steps=200, replicates=40, **options)
    prior = {"beta": dist.Normal(0.0, 10.0).expand([5])}
    posterior = torchgb.GibbsPosterior(lambda p, x, y: LOSSES[loss](y - x @ p["beta"]), prior)
    begun = time.perf_counter()
    fit = posterior.fit(x, y, **options)
    seconds, peak = time.perf_counter() - begun, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{seconds:9.2f} s{peak / 1024:6.0f} MiB, eta {fit.eta:.3f}", end="")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=CASES, help="loss,method,eta,rows")
    parser.add_argument("--against", default="torch", help="or the folder of another version")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        return measure(options.cases[0], options.one)
    for case in options.cases:
        print(f"{case:36}", end="", flush=True)
        for backend in filter(None, ["compiled", options.against]):
            environment = os.environ | {"OMP_NUM_THREADS": str(options.threads)}
            environment |= {"PYTHONPATH": backend} if os.path.isdir(backend) else {}
            command = [sys.executable, __file__, "--cases", case, "--one", backend]
            subprocess.run(command, env=environment, check=True)
        print()


if __name__ == "__main__":
    main()
