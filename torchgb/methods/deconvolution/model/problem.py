"""The data, priors and parameters as every engine sees them, in standardised units.

A measurement is `w = x + s(x) e`. The true values `x` and the scaled errors `e` follow Gaussian
mixtures. Sarkar, Pati, Mallick and Carroll 2018, "Bayesian Semiparametric Multivariate Density
Deconvolution". docs/deconvolution.md states the priors.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from torchgb.core.runtime.states import recorded

# Compiled code takes the priors and the forms of s as numbers.
PRIORS = ("auto", "miw", "mlfa", "mlfa2")
AUTO, MIW, MLFA, MLFA2 = range(4)
CONSTANT, PROPORTIONAL, SPLINE = range(3)
FORMS = {"heteroscedastic": SPLINE, "independent": CONSTANT, "multiplicative": PROPORTIONAL}

MEAN_VARIANCE = 4.0  # A component's mean is N(0, this times the data's correlation matrix).
#: "auto": both degrees of freedom are p + 1 + exp(t), with t uniform from 0 to this.
LONGEST_DEGREES = math.log(1000)
#: "auto": the inverse variances that Psi is drawn around. Noisy data cannot rule out a comb of
#: narrow components, so the prior must: with a much lower rate, smooth densities come out bumpy.
DIAGONAL_SHAPE, DIAGONAL_RATE = 2.0, 1.0
NOISE_SHAPE, NOISE_RATE = 1.1, 0.25  # Factor analysers: the inverse variances of the noise
FIRST_SHAPE, LATER_SHAPE = 1.0, 2.0  # Factor analysers: the multiplicative gamma process

BASES = 10  # Quadratic B-splines per variance function
REACH = 2.5  # The knots are evenly spaced in x / sqrt(REACH^2 + x^2).
SMOOTH_SHAPE, SMOOTH_RATE = 1.0, 0.005  # The precision of a spline's second differences
#: The prior sds, on the log odds of an episodic variable: of the intercept, and of the coefficient
#: of a covariate, of a true value and of a subject's effect.
OCCURRENCE_SDS = (10.0, 3.0, 2.0, 3.0)

#: A diagonal grows by this share of itself before it is factorised. Outliers and collinear
#: variables then cannot make a matrix singular to working precision.
RIDGE = 1e-12
#: A subject's step is tuned towards this acceptance rate, at this gain, and up to this length.
ACCEPTANCE, GAIN, LONGEST_STEP = 0.6, 0.1, 16.0
JUMP_EVERY = 6  # Sweeps
SAME_COMPONENT = 1e-6  # The odds of a jump's idle proposals, which a single component needs
WEIGHT_TRIES = 2  # Proposals per sweep for the error mixture's weights

#: What a run of sweeps does. LOCAL leaves the parameters alone. TUNING adapts the subjects' steps.
#: SETTLING also takes every spline that fits better, since far from the mode none is accepted.
LOCAL, SAMPLING, TUNING, SETTLING = range(4)


@recorded("Mixture", "weights loc scale_tril degrees shared loadings shrinkage noise members")
class Mixture(NamedTuple):
    """K Gaussians in p dimensions, and the parameters of their covariances' prior.

    The fields are arrays or tensors, and may share leading axes such as chains.
    """

    weights: Any  # (K,)
    loc: Any  # (K, p)
    scale_tril: Any  # (K, p, p)
    degrees: Any  # (2,): nu and g in Sigma_k ~ IW(nu, nu Psi) and Psi ~ W(g, diagonal / g)
    shared: Any  # (p, p): Psi
    loadings: Any  # (K, p, factors)
    shrinkage: Any  # (K, factors): the running product is the loadings' precision
    noise: Any  # (K, p): Sigma_k = loadings loadings' + diag(noise)
    members: Any  # (K,): the weight of the points that each component was last drawn for


@recorded("Parameters", "truth error spline")
class Parameters(NamedTuple):
    """All that the subjects share."""

    truth: Mixture
    error: Mixture
    spline: Any  # (p, BASES): the coefficients of log s

    def map(self, change: Callable[[Any], Any]) -> "Parameters":
        """Apply a function to every field."""
        truth, error = (Mixture(*map(change, part)) for part in (self.truth, self.error))
        return Parameters(truth, error, change(self.spline))

    @staticmethod
    def stack(parts: "list[Parameters]") -> "Parameters":
        """Join sets of arrays along a new first axis."""
        truths, errors, splines = zip(*parts, strict=True)
        truth, error = (Mixture(*map(np.stack, zip(*m, strict=True))) for m in (truths, errors))
        return Parameters(truth, error, np.stack(splines))

    def reported(self) -> dict[str, Any]:
        """Return the fields that a result keeps."""
        return dict(zip(REPORTED, (*self.truth[:3], *self.error[:3], self.spline), strict=True))


REPORTED = (
    *("weights", "loc", "scale_tril"),
    *("error_weights", "error_loc", "error_scale_tril"),
    "spline",
)


class Specification(NamedTuple):
    """The model's fixed parts. s is `level`, times `x - origin` or exp(spline) if it varies."""

    prior: int
    form: int
    level: Any  # (p,)
    origin: Any  # (p,)
    truth_correlation: Any  # (p, p)
    error_correlation: Any  # (p, p)
    anchor: Any  # (p, BASES, BASES): the precision of each spline's slope and average

    def map(self, change: Callable[[Any], Any]) -> "Specification":
        """Apply a function to every array."""
        return Specification(self.prior, self.form, *map(change, self[2:]))


class Occurrences(NamedTuple):
    """On which rows q episodic variables are above zero. Their zeros are missing amounts."""

    sign: np.ndarray  # (rows, q): 1 above zero, -1 at zero, 0 if unknown
    design: np.ndarray  # (rows, d): an intercept, and the centred covariates
    variables: Sequence[int]  # (q,): their places among all

    def precision(self, variables: int) -> np.ndarray:
        """That of the prior of one variable's coefficients: on the design, x and the effects."""
        sizes = 1, self.design.shape[1] - 1, variables, self.sign.shape[1]
        return np.repeat(np.array(OCCURRENCE_SDS) ** -2, sizes)


@dataclass(frozen=True)
class Problem:
    """Measurements, sorted by subject, and the model to fit to them."""

    measured: np.ndarray  # (rows, p), NaN where missing
    subject: np.ndarray  # (rows,), counting up from 0
    weight: np.ndarray  # (subjects,)
    specification: Specification
    #: Where the errors are known, each subject has one row, and this is its precision (rows, p, p).
    known: np.ndarray | None = None
    #: And this marks the cells (rows, p) whose error is so large that they say next to nothing.
    vague: np.ndarray | None = None
    occurrences: Occurrences | None = None
    relaxed: bool = False  # Whether the compiled sampler over-relaxes. The form must be CONSTANT.

    def select(self, subjects: np.ndarray) -> Self:
        """Keep these subjects, in this order."""
        ends = np.searchsorted(self.subject, [subjects, subjects + 1])
        sizes = ends[1] - ends[0]
        subject = np.repeat(np.arange(len(subjects)), sizes)
        rows = np.arange(len(subject)) + (ends[1] - sizes.cumsum())[subject]
        days = self.occurrences
        return replace(
            self,
            measured=self.measured[rows],
            subject=subject,
            weight=self.weight[subjects],
            known=None if self.known is None else self.known[rows],
            vague=None if self.vague is None else self.vague[rows],
            occurrences=days and days._replace(sign=days.sign[rows], design=days.design[rows]),
        )


def numbered(subject: np.ndarray) -> np.ndarray:
    """Number each subject's sorted rows from 0."""
    return np.arange(len(subject)) - np.searchsorted(subject, subject)


def factors(variables: int) -> int:
    """The number of columns in a factor analyser's loadings."""
    return max(2, (variables + 1) // 2)


def roughness() -> np.ndarray:
    """The matrix whose quadratic form sums a spline's squared second differences."""
    differences = np.diff(np.eye(BASES), 2, axis=0)
    return differences.T @ differences


def subject_moments(values: np.ndarray, subject: np.ndarray) -> tuple[np.ndarray, ...]:
    """Map sorted rows to each subject's counts, means and variances, NaN where there are none."""
    starts, seen = np.flatnonzero(np.diff(subject, prepend=-1)), ~np.isnan(values)
    count = np.add.reduceat(seen.astype(float), starts)
    mean = np.add.reduceat(np.where(seen, values, 0), starts) / np.where(count > 0, count, np.nan)
    squares = np.add.reduceat(np.where(seen, values - mean[subject], 0) ** 2, starts)
    return count, mean, squares / np.where(count > 1, count - 1, np.nan)
