"""From labelled rows to weights: hold some out, tune, and solve the chosen problem exactly."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.memory import fits_in_memory
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.tables.names import positions
from torchgb.methods.binned.data.label_map import Bins, factorized, inseparable
from torchgb.methods.binned.data.matrices import Matrix, by_row
from torchgb.methods.binned.data.references import Labelled
from torchgb.methods.binned.solver.design import DesignMatrix
from torchgb.methods.binned.solver.problem import TrainingRows
from torchgb.methods.binned.solver.proximal import Solution, solve
from torchgb.methods.binned.solver.sharded import problem_for
from torchgb.methods.binned.solver.tuning import Grids, Tuned, tune


@dataclass(frozen=True)
class Layout:
    """What turns labelled rows into a `Problem`."""

    bins: Bins
    seen: np.ndarray  # The types that take part.
    moments: np.ndarray  # (2, features): means and sds.
    batch: str | None
    datasets: list[Name]  # Those with batch effects of their own.

    def design(self, rows: Labelled, like: Tensor) -> DesignMatrix:
        return DesignMatrix(rows.x, self.moments[0], self.moments[1], like)

    def allowed(self, rows: Labelled, like: Tensor) -> Tensor:
        return torch.from_numpy(self.bins.members[:, self.seen][rows.codes]).to(like.device)

    def terms(self, rows: Labelled) -> np.ndarray:
        """Return a column of ones, and then each data set's own copy of the covariates."""
        ones = np.ones((len(rows.codes), 1))
        z = ones if rows.covariates is None else rows.covariates
        if self.batch != "dataset":
            return np.hstack([ones, z]) if self.batch else ones
        fits_in_memory(
            32 * z.size * len(self.datasets),
            f"The batch effects of {len(self.datasets):,} data sets",
            "Merge some, or pass batch=None.",
        )
        codes, names = factorized(rows.datasets)
        own = np.eye(len(self.datasets))[positions("dataset", names, self.datasets)][codes]
        return np.hstack([ones, (own[:, :, None] * z[:, None]).reshape(len(z), -1)])

    def arrays(self, rows: Labelled) -> TrainingRows:
        members, count = self.bins.members[:, self.seen], len(rows.codes)
        symmetry = np.eye(members.shape[1])
        for group in inseparable(members[np.unique(rows.codes)]):
            symmetry[np.ix_(group, group)] = 1 / len(group)
        shares = np.full(count, 1 / count)
        return TrainingRows(
            rows.x, self.moments, self.terms(rows), members[rows.codes], shares, symmetry
        )


def lay_out(rows: Labelled, bins: Bins, moments: np.ndarray, batch: str | None) -> Layout:
    """Find the types and the batch effects that these rows inform."""
    seen = bins.members[np.unique(rows.codes)].any(0)
    if len(np.unique(bins.members[np.unique(rows.codes)], axis=0)) < 2:
        types = listing(np.array(bins.types, object)[seen]) or "none"
        raise InputError(f"The rows that can be used have only 1 class ({types}). Add others.")
    names = [name for name in factorized(rows.datasets)[1] if name is not None]
    if rows.covariates is None and batch == "shared":
        raise InputError(
            "batch='shared' needs covariates=, as a shared intercept is there already."
        )
    if rows.covariates is not None and batch is None:
        raise InputError("covariates= are for batch effects. Pass batch='dataset' or 'shared' too.")
    if batch == "dataset" and len(names) < 2:
        batch = None if rows.covariates is None else "shared"
    return Layout(bins, seen, moments, batch, sorted(names, key=str) if batch == "dataset" else [])


@dataclass(frozen=True)
class Trained:
    layout: Layout
    tuned: Tuned
    solution: Solution
    tolerance: float
    validation_loss: float | None

    @property
    def weights(self) -> Tensor:
        """The weights on the CPU, with zeros for the types that took no part."""
        found = self.solution.weights.cpu()
        whole = found.new_zeros(len(found), len(self.layout.seen))
        return whole.index_copy_(1, torch.from_numpy(np.flatnonzero(self.layout.seen)), found)


@dataclass(frozen=True)
class Trainer:
    grids: Grids
    tol: float
    fraction: float  # Of the rows that are held out, if there are no validation rows.
    seed: int
    like: Tensor
    monitor: Monitor

    def __call__(self, layout: Layout, rows: Labelled, validation: Labelled | None) -> Trained:
        """Search in float32, and end in the data's own precision, on all of `rows`."""
        grids, search = self.grids, rows
        lams, rhos = (g if isinstance(g, int) else len(g) for g in (grids.lam, grids.rho))
        split = validation is None and (lams > 1 or (rhos > 1 and layout.batch is not None))
        if split:
            held = self._held_out(rows)
            search, validation = rows.keep(~held), rows.keep(held)
        validate = None if validation is None else self._validator(layout, validation)
        arrays = layout.arrays(search)
        problem = problem_for(arrays, self.like.float())
        tuned = tune(arrays, problem, grids, validate, self.monitor)
        if split or self.like.dtype != torch.float32:
            del problem, arrays, search  # Before their successors are made.
            problem = problem_for(layout.arrays(rows), self.like)

        self.monitor.phase("final fit", 1)
        start = tuned.best.weights.to(self.like)
        start = start - start.mean(1, keepdim=True)
        tolerance = max(self.tol * tuned.lam, 1e-8 if start.dtype == torch.float64 else 3e-6)
        given = tuned.lam, tuned.rho, start, tuned.best.step, tolerance, grids.iterations
        found = self.monitor.checkpoint.once("final fit", lambda: solve(problem, *given))
        loss = validate and validate((tuned.best if split else found).weights.float())
        return Trained(layout, tuned, found, tolerance, loss)

    def _held_out(self, rows: Labelled) -> np.ndarray:
        """Hold out the same share of every label in every data set, but never all of one."""
        strata = factorized(rows.datasets)[0] * (rows.codes.max() + 1) + rows.codes
        held, rng = np.zeros(len(strata), bool), np.random.default_rng(self.seed)
        for stratum in np.unique(strata):
            own = rng.permutation(np.flatnonzero(strata == stratum))
            held[own[: min(max(round(self.fraction * len(own)), 1), len(own) - 1)]] = True
        if not held.any():
            raise InputError("No label has two rows, so none can be held out. Give lam and rho.")
        return held

    def _validator(self, layout: Layout, rows: Labelled) -> Callable[[Tensor], float]:
        """Return the loss without batch effects. Rows of unseen types could not rank the fits."""
        rows = rows.keep(layout.bins.reaching(layout.seen)[rows.codes])
        if not len(rows.codes):
            raise InputError("No validation row is of a type in the training rows. Add some.")
        problem = problem_for(replace(layout, batch=None).arrays(rows), self.like.float())
        return lambda weights: float(
            problem.loss(torch.cat([weights[:1], weights[1 - problem.shape[0] :]]))
        )

    def baseline(
        self, relabel: bool, layout: Layout, rows: Labelled, validation: Labelled | None
    ) -> Trained:
        """Fit the finely labelled rows. To relabel, refine the other labels by that, and refit."""
        bins = layout.bins
        fine = rows.keep(bins.members.sum(1)[rows.codes] == 1)
        first = self(lay_out(fine, bins, layout.moments, None), fine, validation)
        if not relabel:
            return first
        weights, allowed = first.solution.weights, first.layout.allowed(rows, self.like)

        def logits(x: Matrix) -> np.ndarray:
            found = layout.design(replace(rows, x=x), self.like).times(weights[1:]) + weights[0]
            return found.cpu().numpy()

        best = np.where(allowed.cpu().numpy(), by_row(logits, rows.x), -np.inf).argmax(1)
        codes = len(bins.entries) + np.flatnonzero(first.layout.seen)[best]
        refined = replace(rows, codes=codes).keep(allowed.any(1).cpu().numpy())
        return self(lay_out(refined, bins, layout.moments, None), refined, validation)
