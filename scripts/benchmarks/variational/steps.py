"""Microseconds for a variational step, beside Pyro and NumPyro on the same device.

All run without validation, with Adam and one particle, on one thread. Times are medians of three
interleaved runs, once all is compiled. On a GPU, "captured" is the CUDA graph that a short run
gets, and the others are fused, as in a long one. "Compiling" is in seconds. All three take the same
steps towards an ELBO, so "whole" is Pyro's time for 5,000 over ours with compiling counted. Each
program has a process of its own. On a GPU they compile at once, and are timed in turn.
"""

import argparse
import multiprocessing
import os
import statistics
import sys
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).parents[3]))

import pandas as pd
import pyro
import torch

import torchgb
from scripts.benchmarks.variational.programs import PROGRAMS, made

RATE = 0.003
Runner = Callable[[int], Any]


def seconds(call: Callable[[], Any]) -> float:
    begun = time.perf_counter()
    call()
    return time.perf_counter() - begun


def runners(name: str, device: str) -> tuple[dict[str, Runner], dict[str, Any]]:
    """Return what takes a number of steps, by tool, and what is known beside the times."""
    torch.set_num_threads(1)
    if device == "cpu" and hasattr(os, "sched_setaffinity"):  # XLA heeds nothing else.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    pyro.enable_validation(False)
    model, guide, elbo, data = made(name, device)

    def trainer(kind: Any) -> Any:
        return kind(model, guide, pyro.optim.Adam({"lr": RATE}), elbo)

    theirs, ours, short = (
        trainer(pyro.infer.SVI),
        trainer(torchgb.infer.SVI),
        trainer(torchgb.infer.SVI),
    )
    found = {"Pyro": lambda steps: [theirs.step(*data) for _ in range(steps)]}
    found["step"] = lambda steps: [ours.step(*data) for _ in range(steps)]
    found["run"] = lambda steps: ours.run(steps, *data)
    theirs.step(*data)
    known: dict[str, Any] = {"compiling": seconds(lambda: ours.run(5, *data))}
    if device != "cpu":
        short.run(5, *data)
        short._situations[0].program.step.expect = lambda _: None
        found["captured"] = lambda steps: short.run(steps, *data)
    known["compiling"] += seconds(lambda: ours._situations[0].program.step.expect(10**9))
    ours.run(1, *data)
    known["backend"] = ours.backend
    if ours.backend_reason:
        print(f"{name}: {ours.backend_reason}", file=sys.stderr)
    try:
        from scripts.benchmarks.variational import peers

        begun = time.perf_counter()
        found["NumPyro"] = peers.loop(name, [part.cpu().numpy() for part in data], RATE)
        found["NumPyro"](100)
        known["NumPyro compiling"] = time.perf_counter() - begun
    except (ImportError, KeyError):
        pass
    return found, known


def measure(name: str, device: str, length: float, ready: Any, turn: Any) -> dict[str, Any]:
    try:
        found, known = runners(name, device)
    finally:
        ready.wait()
    with turn:
        counts = {}
        for tool, run in found.items():
            least = 100 if tool == "NumPyro" else 3 if tool == "Pyro" else 20
            run(least)
            counts[tool] = least * max(1, int(length / seconds(lambda: run(least))))  # noqa: B023
        times: dict[str, list[float]] = {tool: [] for tool in found}
        for _ in range(3):
            for tool, run in found.items():
                if tool != "NumPyro":  # Another trainer has touched the gradients.
                    run(1)
                times[tool].append(seconds(lambda: run(counts[tool])) / counts[tool])  # noqa: B023
    return {tool: 1e6 * statistics.median(own) for tool, own in times.items()} | known


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--programs", nargs="+", default=list(PROGRAMS))
    parser.add_argument("--seconds", type=float, default=0.5, help="of each timed run")
    options = parser.parse_args()
    context, names, rows = multiprocessing.get_context("spawn"), options.programs, {}
    for group in [[name] for name in names] if options.device == "cpu" else [names]:
        with context.Manager() as manager, ProcessPoolExecutor(len(group), context) as pool:
            shared = options.device, options.seconds, manager.Barrier(len(group)), manager.Lock()
            for name, job in [(name, pool.submit(measure, name, *shared)) for name in group]:
                try:
                    rows[name] = job.result()
                except Exception:
                    traceback.print_exc()
    table = pd.DataFrame.from_dict(rows, orient="index")
    for peer, own in [("Pyro", "step"), ("Pyro", "run"), ("NumPyro", "run")]:
        if peer in table:
            table[f"{peer} / {own}"] = table[peer] / table[own]
    table["whole"] = table["Pyro"] / (table["run"] + 1e6 * table["compiling"] / 5000)
    print(table.round(1).to_string())
    sys.exit(len(rows) != len(names))


if __name__ == "__main__":
    main()
