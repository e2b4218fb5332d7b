"""The options of a run, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.distributions import Dirichlet

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Fit
from torchgb.core.memory import fits_in_memory
from torchgb.core.placement import CPU, SMALL
from torchgb.methods.quantification.data.moments import worker
from torchgb.methods.quantification.data.statistics import Data
from torchgb.methods.quantification.model.regression import STRUCTURES
from torchgb.methods.quantification.result import INTERVALS

NOT_RANDOM = {"uncalibrated", "structure", "covariates"}  # What labeled_by="random" rules out.
DESIGNS = ("class", "random", "prediction")
_OF_THE_MATRIX = ("matrix", "matrix_prior", "zeros", "uncalibrated")


@dataclass(frozen=True)
class Settings:
    """How to sample. See `quantify`."""

    method: str  # As in `quantify`, or "average" where the matrices are the identity
    backend: str
    device: torch.device
    chains: int
    draws: int
    warmup: int
    max_thin: int
    coarsening: int

    @property
    def torch_device(self) -> torch.device | None:
        """Where the exact sampler runs in torch, unless it is compiled."""
        return None if self.backend == "numba" else self.device


@dataclass
class Options:
    """The arguments of `quantify` that choose the model and the sampler, with its defaults."""

    eta: float | str = "calibrate"
    prior: Any = "auto"
    matrix: Any = None
    matrix_prior: Any = None
    zeros: Any = None
    uncalibrated: Any = None
    structure: str = "free"
    covariate_scale: float = 1.0
    pooling: bool | float = False
    intervals: str = "credible"
    method: str = "exact"
    coarsening: int = 100
    chains: int = 4
    draws: int | None = None
    warmup: int = 500
    max_thin: int = 16
    seed: int | None = None
    backend: str | None = None
    labeled_by: str = "class"
    whole_score: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.eta, str):
            checks.one_of("eta, if not a number,", self.eta, ["calibrate"])
        else:
            self.eta = checks.positive("eta", self.eta)
        checks.one_of("labeled_by", self.labeled_by, DESIGNS)
        if not isinstance(self.whole_score, bool | np.bool_):
            raise InputError(f"whole_score must be True or False, but is {self.whole_score!r}.")
        checks.one_of("structure", self.structure, STRUCTURES)
        checks.one_of("intervals", self.intervals, INTERVALS)
        checks.one_of("method", self.method, ["exact", "nuts", "svi", "coarsened"])
        checks.one_of("backend", self.backend or "numba", ["numba", "torch"])
        self.covariate_scale = checks.positive("covariate_scale", self.covariate_scale)
        if isinstance(self.pooling, bool | np.bool_):
            self.pooling = bool(self.pooling)
        else:
            self.pooling = checks.positive("pooling, if not True or False,", self.pooling)
        self.chains = checks.whole("chains", self.chains)
        self.draws = None if self.draws is None else checks.whole("draws", self.draws, least=10)
        self.warmup = checks.whole("warmup", self.warmup, least=30)
        self.max_thin = checks.whole("max_thin", self.max_thin)
        self.coarsening = checks.whole("coarsening", self.coarsening)

        if self.matrix is not None and self.matrix_prior is not None:
            raise InputError("Both matrix and matrix_prior were given. Pass only one of them.")
        if isinstance(self.matrix_prior, Fit):
            raise InputError("An earlier fit gives draws of the matrix. Pass it as matrix.")
        each = self.matrix.values() if isinstance(self.matrix, Mapping) else [self.matrix]
        if all(isinstance(matrix, Dirichlet) for matrix in each):
            self.matrix, self.matrix_prior = None, self.matrix
        if self.matrix is not None and (self.zeros is not None or self.structure != "free"):
            raise InputError("A given matrix is used as it is. Leave out zeros and structure.")

    @property
    def rate(self) -> float | None:
        """The learning rate, unless it is to be calibrated."""
        return None if isinstance(self.eta, str) else self.eta

    @property
    def spelt_out(self) -> list[str]:
        """The arguments that say what the paper's model of the matrix is."""
        given = {name: getattr(self, name) is not None for name in _OF_THE_MATRIX}
        given["prior"] = isinstance(self.prior, str) and self.prior == "flat"
        given |= {"structure": self.structure != "free", "method": self.method == "coarsened"}
        return [name for name, is_given in given.items() if is_given]

    def settings(self, data: Data, begun_on_gpu: bool = False) -> Settings:
        """Refuse options that these data rule out, and fill in the defaults that depend on them."""
        self._check(data)
        device, classes = worker(data.device), len(data.classes)
        work = len(data.classifiers) * classes * (classes + len(data.labeled.beliefs))
        if work <= SMALL and self.backend != "torch" and not begun_on_gpu:
            device = CPU
        regression = self.structure != "free" or bool(data.terms)
        special = self.matrix is not None or regression
        backend = self.backend or ("torch" if device.type == "cuda" and not special else "numba")
        if special and (self.method, backend, self.intervals) != ("exact", "numba", "credible"):
            raise InputError(
                "A given matrix, a structure and covariates have only the exact compiled sampler, "
                "and credible intervals. Leave out method, backend and intervals."
            )
        populations = len(data.populations or [])
        few = backend == "torch" or populations or regression
        shape = len(data.classifiers), classes, len(data.labeled.beliefs)
        draws = self.draws_for(shape, len(data.terms), populations, bool(few))
        run = (self.chains, draws, self.warmup, self.max_thin, self.coarsening)
        return Settings(self.method, backend, device, *run)

    def draws_for(
        self, shape: tuple[int, int, int], terms: int = 0, populations: int = 0, few: bool = True
    ) -> int:
        """Return how many draws to keep, if they fit in memory. `few` lowers the default.

        `shape` counts the classifiers, the classes, and the distinct labels or beliefs.
        """
        classifiers, classes, groups = shape
        entries = classifiers * classes**2 * (1 + terms) + classes * populations
        usual = min(5000, max(1000, 500_000 // entries))
        if few or self.method in ("nuts", "svi"):
            usual = 500 if populations > 200 else 1000
        draws, among = (
            self.draws or usual,
            (f" in {populations:,} populations" if populations else ""),
        )
        fits_in_memory(
            # Five copies of the draws coexist, and calibration makes fourteen of the moments.
            40 * self.chains * max(draws, self.warmup) * entries
            + 112 * min(groups, classes) * (classifiers * classes) ** 2,
            f"{classes:,} classes{among} and {self.chains} x {draws:,} draws",
            "Merge classes or keep fewer draws. If a column of ids was read as classes, leave it "
            "out.",
        )
        return draws

    def _check(self, data: Data) -> None:
        labeled = len(data.labeled.beliefs) > 0
        if self.matrix is not None and labeled:
            raise InputError(
                "A given matrix is used as it is, so the labelled rows would be ignored. Leave "
                "them out, or let them revise it: matrix_prior=Shrinkage(matrix, strength)."
            )
        if not labeled and self.matrix_prior is None and self.zeros is not None:
            raise InputError("With no labelled rows, zeros needs a matrix_prior too. Give one.")
        if not labeled and self.matrix_prior is None and self.structure != "free":
            raise InputError("A structure is fitted to labelled rows. Give some, or leave it out.")
        used = {*self.spelt_out, *(["covariates"] if data.terms else [])}
        if not data.square and (unfit := used - {"matrix", "matrix_prior", "zeros", "prior"}):
            raise InputError(
                f"The predictions ({listing(data.outputs)}) are not the classes "
                f"({listing(data.classes)}), so this {listing(sorted(unfit))} does not apply. "
                "Leave it out, or fold the predictions into the classes with class_map."
            )
        if self.labeled_by != "class":
            self._check_design(labeled, used)
        if self.pooling and len(data.populations or []) < 2:
            raise InputError("pooling needs at least two populations. Name them with by.")
        if data.populations and self.intervals != "credible":
            raise InputError("Populations have credible intervals only. Leave out intervals.")

    def _check_design(self, labeled: bool, used: set[str]) -> None:
        if not labeled:
            raise InputError("labeled_by says how the labelled rows were chosen. Give some.")
        if self.labeled_by == "random":
            used = used & NOT_RANDOM
        else:
            plain = {"prior": "auto", "method": "exact", "intervals": "credible"}
            used |= {name for name, usual in plain.items() if str(getattr(self, name)) != usual}
        if used:
            raise InputError(
                f"labeled_by={self.labeled_by!r} does not go with this {listing(sorted(used))}. "
                "Leave out one or the other."
            )
