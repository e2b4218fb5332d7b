"""The time and peak memory of commands on large files, which are written to a temporary folder.

`quantify` gets rows of an id and five probabilities, as CSV and as Parquet. `annotate predict` gets
cells that express 2,000 of 10,000 genes each.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2]))


BLOCK = 100_000
CLASSES = list("abcde")


def write_predictions(folder: Path, rows: int) -> None:
    import numpy as np
    import pandas as pd
    import pyarrow as pa
    from pyarrow import csv, parquet

    from scripts.simulations.quantification import simulate

    data = simulate(unlabeled=BLOCK)
    labeled = pd.DataFrame(data.labeled, columns=CLASSES)
    labeled.assign(truth=np.array(CLASSES)[data.labels]).to_csv(folder / "known.csv", index=False)
    columns = dict(zip(CLASSES, data.unlabeled.round(5).T, strict=True))
    schema = pa.table({"id": np.arange(BLOCK)} | columns).schema
    with (
        csv.CSVWriter(folder / "rows.csv", schema) as text,
        parquet.ParquetWriter(folder / "rows.parquet", schema) as binary,
    ):
        for start in range(0, rows, BLOCK):
            for writer in (text, binary):
                writer.write_table(pa.table({"id": start + np.arange(BLOCK)} | columns))


def write_cells(folder: Path, cells: int) -> None:
    import anndata
    import numpy as np
    from scipy import sparse

    import torchgb

    rng, types = np.random.default_rng(0), np.arange(1000) % 5
    rates = 0.2 * (1 + 5 * (np.arange(10_000) // 200 == types[:, None]))
    reference = anndata.AnnData(sparse.csr_matrix(rng.poisson(rates).astype(np.float32)))
    torchgb.BinnedClassifier(lam=0.05).fit(reference, types).save(folder / "model")
    anndata.AnnData(sparse.vstack([reference.X] * (cells // 1000))).write_h5ad(
        folder / "cells.h5ad"
    )


def measure(folder: Path, name: str, before: str, after: str) -> None:
    start, words = time.perf_counter(), f"{before} {name} {after} --out out --overwrite".split()
    quiet = {"stdout": subprocess.DEVNULL, "env": os.environ | {"OMP_NUM_THREADS": "1"}}
    command = subprocess.Popen(
        [sys.executable, "-m", "torchgb", *words, "--quiet"], cwd=folder, **quiet
    )
    _, status, usage = os.wait4(command.pid, 0)
    if status:
        raise SystemExit(f"torchgb {' '.join(words)} failed.")
    size, seconds = (folder / name).stat().st_size / 1e9, time.perf_counter() - start
    print(f"{name:13}{size:5.2f} GB {seconds:6.0f} s  peak {usage.ru_maxrss * 1024 / 1e9:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--cells", type=int, default=200_000)
    parser.add_argument("--only", choices=["quantify", "annotate"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with ProcessPoolExecutor(1) as pool:  # A command's peak starts at its parent's size.
            if options.only != "annotate":
                pool.submit(write_predictions, folder, options.rows).result()
            if options.only != "quantify":
                pool.submit(write_cells, folder, options.cells).result()
        for name in ("rows.csv", "rows.parquet") * (options.only != "annotate"):
            measure(folder, name, "quantify", "--labeled known.csv --label-column truth")
        if options.only != "quantify":
            measure(folder, "cells.h5ad", "annotate predict model", "")


if __name__ == "__main__":
    main()
