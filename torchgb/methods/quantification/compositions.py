"""Regress one composition on another (Fiksel et al. 2022, equation 13 and section 7)."""

import os
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch

from torchgb.core import checks, mps
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Fit, Name, describe, to_numpy
from torchgb.core.runtime.entry import entry_point
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.ranks import join
from torchgb.core.tables.names import key, natural_order
from torchgb.methods.quantification.data.alignment import aligned
from torchgb.methods.quantification.data.moments import Sums, distinct, normalised
from torchgb.methods.quantification.data.probabilities import result_dtype, to_shares
from torchgb.methods.quantification.data.statistics import Labeled
from torchgb.methods.quantification.data.tables import Table, read_rows
from torchgb.methods.quantification.model import regression
from torchgb.methods.quantification.options import Options, Settings

_LEAST_PER_PART = 10


class CompositionFit(Fit):
    """`draws["coefficient"]` is (chains, draws, x's parts, y's parts), and each row sums to 1."""

    _kind: ClassVar[str] = "compositions"

    @property
    def coefficients(self) -> pd.DataFrame:
        """The posterior mean. Row i is the mean of y where x is all of part i."""
        mean = to_numpy(self.draws["coefficient"]).mean((0, 1))
        return pd.DataFrame(mean, *(pd.Index(self._labels[axis], name=axis) for axis in "xy"))

    @mps.with_float64
    def predict(self, x: Any) -> pd.DataFrame:
        """Return the posterior mean of y for each row of `x`."""
        shares, index = self._read(x)
        return pd.DataFrame(shares @ self.coefficients.to_numpy(), index, self.coefficients.columns)

    @mps.with_float64
    def predict_intervals(self, x: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Summarise the mean of y, by row of `x` and part. A new row of y varies more than that."""
        (shares, index), level = self._read(x), checks.fraction("level", level)
        draws = self.draws["coefficient"].cpu().double()
        tables = [
            describe(rows @ draws, level, True) for rows in torch.from_numpy(shares).split(100)
        ]
        rows = pd.MultiIndex.from_product([index.to_flat_index(), self.coefficients.columns])
        return pd.concat(tables).loc[:, :"upper"].set_axis(rows)

    def _read(self, x: Any) -> tuple[np.ndarray, pd.Index]:
        parts = self._labels["x"]
        rows = read_rows(x, "x", set(map(key, parts)), self._extras["id_column"])
        index = next(i for i in (rows.ids, rows.index, pd.RangeIndex(rows.length)) if i is not None)
        return to_numpy(normalised(to_shares(rows, parts))), index


@entry_point
def regress_compositions(
    x: Any,
    y: Any,
    *,
    eta: float | str = "calibrate",
    prior: float = 0.5,
    id_column: Name | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    max_thin: int = 16,
    seed: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool = False,
    log_dir: str | os.PathLike[str] | None = None,
    writer: Any = None,
    progress: bool | None = None,
) -> CompositionFit:
    """Fit `E[y | x] = B'x` for shares x and y, under the loss `sum KL(y || B'x)`.

    Nothing is transformed, so both may hold zeros and ones, and their parts may differ in number.

    Args:
        x: Shares (rows, parts) that sum to 1 in each row, or the name of one part per row.
        y: The same for the response. Rows are matched as in `quantify`.
        eta: The learning rate, or "calibrate" to choose it so that the intervals for B hold.
        prior: The concentration of the Dirichlet prior on each row of B.
        id_column: The column that identifies rows, if it is not recognised by itself.
        chains: The number of chains.
        draws: Draws kept per chain.
        warmup: Iterations that tune the sampler and are dropped.
        max_thin: A run that has not converged doubles in length, and is thinned to `draws`,
            until it is this many times as long.
        seed: Fixes the result. By default a fresh one, recorded in `info["seed"]`.
        checkpoint: A file in which the run is saved as it goes, and from which it resumes.
        distributed: Whether the ranks of a `torchrun` job split the chains.
        log_dir: A folder for TensorBoard.
        writer: A `SummaryWriter` of your own, in place of `log_dir`.
        progress: Whether to show a progress bar. By default, on a terminal or in a notebook.
    """
    from torchgb.methods.quantification.two_stage import regression_fit

    options = Options(eta, chains=chains, draws=draws, warmup=warmup, max_thin=max_thin)
    concentration = checks.positive("prior", prior)
    monitor = Monitor("compositions", log_dir, writer, progress, checkpoint, join(distributed))
    tables = [read_rows(table, name, (), id_column) for name, table in (("x", x), ("y", y))]
    parts = [_parts(rows) for rows in tables]
    given, response = (
        aligned(to_shares(rows, names), rows, tables[0])
        for rows, names in zip(tables, parts, strict=True)
    )

    beliefs, group = distinct(to_numpy(normalised(given.cpu())))
    sums = Sums.zeros(len(beliefs), 1, len(parts[1]), torch.device("cpu"))
    sums.add([response], group=torch.from_numpy(group))
    labeled, shape = Labeled.summed(beliefs[:, :0], beliefs, sums), (len(parts[0]), len(parts[1]))
    facts = {"data": labeled, "eta": eta, "prior": concentration, "chains": chains}
    facts |= {"draws": draws, "warmup": warmup, "max_thin": max_thin}
    seed = monitor.begin(seed, None, lambda: facts)
    model, moments = regression.make_logits(labeled, np.full((1, *shape), concentration))

    def coefficients(theta: np.ndarray) -> np.ndarray:
        return regression.matrices_at(model, theta, np.zeros((1, 0))).reshape(len(theta), -1)

    model = regression_fit.at_mode(model, options.rate or 1.0)
    if options.rate is None:
        model = regression_fit.calibrate(model, moments, coefficients, spare=0)
    names = [f"{first}, {second}" for first in parts[0] for second in parts[1]]
    settings = Settings("exact", "numba", given.device, chains, draws, warmup, max_thin, 1)
    with monitor:
        rng = np.random.default_rng(seed)
        run = regression_fit.sample(
            model, coefficients, "coefficient", names, settings, rng, monitor
        )

    dtype = result_dtype([given, response])
    values = run.values[..., : len(names)].reshape(chains, draws, *shape)
    fit = CompositionFit(
        {"coefficient": torch.tensor(values, dtype=dtype, device=given.device)},
        model.eta,
        {"calibrated": options.rate is None, "seed": seed, "rows": len(given)} | run.info,
        notes=list(dict.fromkeys(tables[0].all_notes() + tables[1].all_notes())),
        _axes={"coefficient": ["x", "y"]},
        _labels=dict(zip("xy", parts, strict=True)),
        _extras={"id_column": id_column},
    )
    for message in _caveats(parts[0], beliefs, len(given), options.rate is None):
        fit._warn(message)
    if run.convergence_warning:
        fit._warn(run.convergence_warning, unconverged=True)
    return fit


def _parts(rows: Table) -> list[Name]:
    if rows.probabilities is None:
        names = sorted(rows.levels, key=lambda name: natural_order(key(name)))
    else:
        names = rows.columns or list(range(rows.probabilities.shape[1]))
    if len(names) < 2 or not rows.length:
        raise InputError(
            f"{rows.source} has {rows.length} rows and the parts {listing(names)}. Give at least "
            "one row, and a column for each of at least two parts."
        )
    return names


def _caveats(parts: Sequence[Name], beliefs: np.ndarray, rows: int, calibrated: bool) -> list[str]:
    found = []
    _, spread, axes = np.linalg.svd(beliefs.T @ beliefs)
    if tied := np.flatnonzero(np.square(axes[spread < 1e-10 * spread[0]]).sum(0) > 1e-6).tolist():
        found.append(
            f"The parts {listing(parts[i] for i in tied)} of x are absent or in fixed proportions, "
            "so their coefficients rest on the prior. Merge them, or add rows."
        )
    if calibrated and rows < _LEAST_PER_PART * len(parts):
        found.append(
            f"Calibration rests on {rows} rows for {len(parts)} parts of x. With fewer than "
            f"{_LEAST_PER_PART} each, intervals may not hold."
        )
    return found
