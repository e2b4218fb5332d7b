"""How long each command takes on a tiny file: the first time, when it compiles, and after that."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

COMMANDS = [
    "--help",
    "quantify known.csv --labeled known.csv --label-column label --ignore-column task",
    "regress a~b numbers.csv",
    "crowd votes.csv",
    "pca numbers.csv",
    "annotate fit cells.csv --no-preprocess --lam 0.1 --out model --overwrite",
    "annotate predict model cells.csv",
    "deconvolve known.csv --subject task --columns a --out fit --overwrite",
    "deconvolve known.csv --subject task --columns a --draws 10 --warmup 20 --max-thin 1"
    " --out fit --overwrite",
    "denoise fit known.csv --subject task",
    "show fit",
    "demo",
]


def write_files(folder: Path) -> None:
    rng, classes = np.random.default_rng(0), np.array(list("abc"))
    truth = np.arange(90) // 3 % 3
    shares = pd.DataFrame([rng.dirichlet(1 + 5 * np.eye(3)[y]) for y in truth], columns=classes)
    votes = pd.DataFrame({"task": np.arange(90) // 3, "label": classes[truth]})
    tables = {"numbers": shares**2, "cells": shares.assign(label=votes["label"])}
    tables |= {"known": shares.join(votes), "votes": votes.assign(worker=np.arange(90) % 3)}
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        write_files(Path(name))
        cache = Path(name, "compiled")
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "OMP_NUM_THREADS": "1"}
        for command in COMMANDS:
            shutil.rmtree(cache, ignore_errors=True)  # As if it were the first after an install.
            seconds, written = [], []
            for _ in range(2):
                start, words = (
                    time.perf_counter(),
                    [sys.executable, "-m", "torchgb", *command.split()],
                )
                subprocess.run(words, cwd=name, env=environment, capture_output=True, check=True)
                seconds.append(time.perf_counter() - start)
                written.append({path: path.stat().st_mtime for path in cache.rglob("*.numba")})
            again = "" if written[0] == written[1] else "  compiled again"
            print(
                f"{command[:16]:18}{seconds[0]:6.2f} s, then {seconds[1]:5.2f} s{again}", flush=True
            )


if __name__ == "__main__":
    main()
