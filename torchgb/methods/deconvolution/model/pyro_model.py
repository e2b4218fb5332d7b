"""The deconvolution model, for Pyro."""

import math
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError
from torchgb.distributions import GaussianMixture
from torchgb.methods.deconvolution.model import problem
from torchgb.methods.deconvolution.model.functionals import Mixtures
from torchgb.methods.deconvolution.model.matrices import cholesky, gram, inverse, times
from torchgb.methods.deconvolution.model.problem import BASES, Mixture, Parameters, Specification
from torchgb.methods.deconvolution.model.variance_function import anchor, scale


class Deconvolution:
    """Repeated measurements `w = x + s(x) e`, where x and e follow Gaussian mixtures.

    Call it with measurements (subjects, replicates, variables), NaN where there is none. It
    returns the true values. Labels and missing cells are summed out, so every site is continuous.
    The priors suit true values and errors with an sd near 1, so scale the data first.

    The site "x" is in the plate "subjects". The other sites' names start with "truth.", "error."
    or "spline.", and `parameters` turns their values into the two mixtures.

    Args:
        variables: How many there are, p.
        errors: "heteroscedastic", "independent" or "multiplicative".
        prior: That of the covariances: "auto", "miw", "mlfa" or "mlfa2".
        components: How many Gaussians the true values have.
        error_components: How many the errors have.
    """

    def __init__(
        self,
        variables: int,
        *,
        errors: str = "heteroscedastic",
        prior: str = "auto",
        components: int = 12,
        error_components: int = 12,
    ) -> None:
        size = checks.whole("variables", variables)
        self._sizes = (
            checks.whole("components", components),
            checks.whole("error_components", error_components),
        )
        ones = torch.ones(size, dtype=torch.float64)
        self._fixed = Specification(
            problem.PRIORS.index(checks.one_of("prior", prior, problem.PRIORS)),
            problem.FORMS[checks.one_of("errors", errors, list(problem.FORMS))],
            ones,
            0 * ones,
            ones.diag(),
            ones.diag(),
            anchor(ones.new_zeros(1)).expand(size, -1, -1),
        )

    def __call__(self, w: Tensor, subsample_size: int | None = None) -> Tensor:
        if w.ndim != 3 or w.shape[2] != len(self._fixed.level) or not w.is_floating_point():
            raise InputError(
                f"w must be floats of shape (subjects, replicates, {len(self._fixed.level)}), but "
                f"is {w.dtype} of shape {tuple(w.shape)}. Pad missing replicates with NaN."
            )
        theta = self.parameters(w)
        with pyro.plate("subjects", len(w), subsample_size, dim=-1, device=str(w.device)) as index:
            x = pyro.sample("x", Mixtures(*theta.truth[:3]).distribution())
            pyro.factor("w", self._log_likelihood(theta, x, w[index]))
        return x

    def parameters(self, like: Tensor) -> Parameters:
        """Sample the shared sites, with the dtype and device of `like`.

        The result has `truth` and `error`, each with `weights`, `loc` and `scale_tril`, and the
        `spline` coefficients of log s. Under `poutine.condition` it is that of a posterior draw.
        """
        fixed = self._fixed.map(lambda field: field.to(like))
        truth = _mixture("truth", self._sizes[0], fixed.truth_correlation, fixed.prior)
        error = _mixture("error", self._sizes[1], fixed.error_correlation, fixed.prior)
        spline = fixed.level.new_zeros(len(fixed.level), BASES)
        if fixed.form == problem.SPLINE:
            rates = torch.full_like(fixed.level, problem.SMOOTH_RATE)
            smooth = pyro.sample(
                "spline.smooth", dist.Gamma(problem.SMOOTH_SHAPE, rates).to_event(1)
            )
            whitened = _normal("spline.white", like, len(rates), BASES)
            spline = times(inverse(_spline_root(smooth, fixed)).mT, whitened)
        return Parameters(truth, error, spline)

    def _sites(self, theta: Parameters) -> dict[str, Tensor]:
        """Return site values that give `theta`, under either inverse Wishart prior."""
        fixed = self._fixed.map(lambda field: field.to(theta.spline))
        values = _mixture_sites("truth", theta.truth, fixed.truth_correlation)
        values |= _mixture_sites("error", theta.error, fixed.error_correlation)
        rate = problem.SMOOTH_RATE + theta.spline.diff(n=2).square().sum(-1) / 2
        values["spline.smooth"] = smooth = (problem.SMOOTH_SHAPE + (BASES - 2) / 2) / rate
        return values | {"spline.white": times(_spline_root(smooth, fixed).mT, theta.spline)}

    def _log_likelihood(self, theta: Parameters, x: Tensor, w: Tensor) -> Tensor:
        """Map true values (..., n, p) and their measurements (n, m, p) to (..., n)."""
        seen = ~w.isnan()
        size = scale(x, theta.spline, self._fixed.map(lambda field: field.to(x)))[0].unsqueeze(-2)
        errors = (w.nan_to_num() - x.unsqueeze(-2)) / size * seen
        # A missing cell becomes a standard normal at zero, independent of the rest of its row.
        logits, kept = theta.error.weights.log().unsqueeze(-2), seen.unsqueeze(-2)
        loc, factor = theta.error.loc.unsqueeze(-3), theta.error.scale_tril.unsqueeze(-4)
        if not seen.all():
            covariance = gram(factor.mT) * (kept.unsqueeze(-1) & kept.unsqueeze(-2))
            loc, factor = loc * kept, cholesky(covariance + (~kept).diag_embed())
        density = GaussianMixture(logits, loc, factor, validate_args=False).log_prob(errors)
        cells = torch.where(seen, -size.abs().log(), math.log(2 * math.pi) / 2)
        return density.sum(-1) + cells.sum((-2, -1))


def complement(weights: Tensor) -> Tensor:
    """Return orthonormal columns (..., K, K - 1) that span the vectors with weighted sum zero."""
    identity = torch.eye(weights.shape[-1], dtype=weights.dtype, device=weights.device)
    mirror = weights / weights.norm(dim=-1, keepdim=True) + identity[0]
    return identity[:, 1:] - mirror.unsqueeze(-1) * (mirror / mirror[..., :1])[..., None, 1:]


def _spline_root(smooth: Tensor, fixed: Specification) -> Tensor:
    return cholesky(smooth[..., None, None] * smooth.new_tensor(problem.roughness()) + fixed.anchor)


def _normal(name: str, like: Tensor, *shape: int) -> Tensor:
    if 0 in shape:
        return like.new_zeros(shape)
    return pyro.sample(name, dist.Normal(like.new_zeros(shape), 1).to_event(len(shape)))


def _gamma(name: str, shape: Any, rate: float, like: Tensor, *event: int) -> Tensor:
    return pyro.sample(name, dist.Gamma(shape, like.new_full(event, rate)).to_event(len(event)))


def _wishart_root(name: str, degrees: Tensor, *event: int) -> Tensor:
    """Sample B (..., *event, p) with B' B Wishart, by Bartlett's decomposition. p ends `event`."""
    size = event[-1]
    own = degrees[(..., *[None] * len(event))] + torch.arange(1 - size, 1, device=degrees.device)
    root = _gamma(f"{name}_diagonal", own / 2, 0.5, degrees, *event).sqrt().diag_embed()
    below = _normal(f"{name}_below", degrees, *event[:-1], size * (size - 1) // 2)
    row, column = torch.tril_indices(size, size, -1, device=degrees.device)
    lower = below.new_zeros(*below.shape[:-1], size * size).index_copy(
        -1, row * size + column, below
    )
    return root + lower.unflatten(-1, (size, size))


def _mixture(name: str, count: int, correlation: Tensor, prior: int) -> Mixture:
    size, like = len(correlation), correlation
    weights = like.new_ones(1)
    if count > 1:
        weights = pyro.sample(f"{name}.weights", dist.Dirichlet(like.new_full((count,), 1 / count)))
    centred = name == "error"
    loc = _normal(f"{name}.means", like, count - centred, size)
    loc = loc @ cholesky(problem.MEAN_VARIANCE * correlation).T
    mixture = Mixture(weights, complement(weights) @ loc if centred else loc, *[None] * 7)
    if prior >= problem.MLFA:
        return _factor_analysers(name, mixture, prior == problem.MLFA2)

    degrees, shared = like.new_full((2,), size + 2), correlation / (size + 2)
    if prior == problem.AUTO:
        span = dist.Uniform(like.new_zeros(2), problem.LONGEST_DEGREES).to_event(1)
        degrees = size + 1 + pyro.sample(f"{name}.degrees", span).exp()
        shape, rate, g = problem.DIAGONAL_SHAPE, problem.DIAGONAL_RATE, degrees[..., 1]
        precision = _gamma(f"{name}.diagonal", shape, rate, like, size) * g.unsqueeze(-1)
        shared = gram(_wishart_root(f"{name}.shared", g, size) * precision.rsqrt().unsqueeze(-2))
    root = _wishart_root(f"{name}.root", degrees[..., 0], count, size)
    scale_tril = cholesky(degrees[..., :1, None] * shared).unsqueeze(-3) @ inverse(root)
    return mixture._replace(scale_tril=scale_tril, degrees=degrees, shared=shared)


def _mixture_sites(name: str, mixture: Mixture, correlation: Tensor) -> dict[str, Tensor]:
    """Invert `_mixture`."""
    size, (nu, g) = len(correlation), mixture.degrees
    loc = complement(mixture.weights).T @ mixture.loc if name == "error" else mixture.loc
    values = {
        "weights": mixture.weights,
        "means": loc @ inverse(cholesky(problem.MEAN_VARIANCE * correlation)).T,
        "degrees": (mixture.degrees - size - 1).log(),
        "diagonal": 1 / g.expand(size),
    }
    roots = {
        "shared": inverse(cholesky(gram(inverse(cholesky(mixture.shared))))),
        "root": inverse(mixture.scale_tril) @ cholesky(nu * mixture.shared),
    }
    row, column = torch.tril_indices(size, size, -1, device=correlation.device)
    for key, root in roots.items():
        values[f"{key}_diagonal"] = root.diagonal(dim1=-2, dim2=-1).square()
        values[f"{key}_below"] = root[..., row, column]
    return {f"{name}.{key}": value for key, value in values.items()}


def _factor_analysers(name: str, mixture: Mixture, spherical: bool) -> Mixture:
    like, (count, size) = mixture.loc, mixture.loc.shape[-2:]
    width = problem.factors(size)
    shapes = like.new_tensor([problem.FIRST_SHAPE] + [problem.LATER_SHAPE] * (width - 1))
    shrinkage = _gamma(f"{name}.shrinkage", shapes, 1.0, like, count, width)
    local = _gamma(f"{name}.local", 0.5, 0.5, like, count, size, width)
    loadings = _normal(f"{name}.loadings", like, count, size, width)
    loadings = loadings * (local * shrinkage.cumprod(-1).unsqueeze(-2)).rsqrt()
    own = (count, 1) if spherical else (1, size)
    noise = 1 / _gamma(f"{name}.noise", problem.NOISE_SHAPE, problem.NOISE_RATE, like, *own)
    noise = noise.expand(*noise.shape[:-2], count, size)
    scale_tril = cholesky(gram(loadings.mT) + noise.diag_embed())
    return mixture._replace(
        scale_tril=scale_tril, loadings=loadings, shrinkage=shrinkage, noise=noise
    )
