"""What `deconvolve` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core import checks, mps
from torchgb.core.errors import FitWarning, InputError, listing, warn_caller
from torchgb.core.fit import Fit, Name, to_numpy
from torchgb.core.placement import CPU, on_device
from torchgb.core.random import resolve_seed, seeded
from torchgb.core.tables.names import positions
from torchgb.distributions import GaussianMixture
from torchgb.methods.deconvolution import effects
from torchgb.methods.deconvolution.data.queries import Chosen, Variables, read_box
from torchgb.methods.deconvolution.data.survey import (
    ANY,
    POSITIVE,
    SHARE,
    SUMMARY_BOUNDS,
    Bounds,
    summarise,
    thinned,
)
from torchgb.methods.deconvolution.denoised import residuals
from torchgb.methods.deconvolution.learned_errors import LearnedErrors, check_learned
from torchgb.methods.deconvolution.model.functionals import Mixtures
from torchgb.methods.deconvolution.stored import Stored
from torchgb.methods.deconvolution.usual_values.population import Population
from torchgb.methods.deconvolution.usual_values.ratios import Ratio

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Distribution = Mixtures | Population

_AVERAGED = 500  # The draws in the posterior mean density
_BOX_POINTS, _CDF_POINTS = 256, 4
_SHARES = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_NEGATIVE = 0.001  # The share of a ratio's variable that may be at or below zero
_AT_ONCE = 2000  # Points whose every draw is held together


@dataclass(repr=False, eq=False)
class DeconvolutionFit(Fit):
    """The distribution of the true values, in the user's units.

    A subject's true value, or usual value, is the long-run mean of its measurements.

    `draws` has their "mean", "sd" and "correlation". A method that takes `columns` describes the
    marginal of those variables. Points `x` are (..., variables), or a DataFrame, matched by name.
    """

    _kind: ClassVar[str] = "deconvolution"
    _in_units: ClassVar[bool] = True

    @property
    def columns(self) -> list[Name]:
        """The variables' names."""
        return list(self._labels["column"])

    @property
    def powers(self) -> pd.Series:
        """The Box-Cox power of each variable's working scale. 0 is the log, and 1 is none."""
        return pd.Series(
            to_numpy(self._stored.box_cox.power), self.columns, name="power", copy=True
        )

    @property
    def episodic(self) -> list[Name]:
        """The variables that were fitted as a chance of being above zero, times an amount."""
        return [self.columns[at] for at in self._stored.episodic]

    @property
    def groups(self) -> list[Name]:
        """The groups' names, if the fit was given `by`."""
        return list(self._labels.get("group", []))

    def group(self, name: Name) -> "DeconvolutionFit":
        """Return one group's own fit. Its draws are independent of the other groups'."""
        if not self.groups:
            raise InputError("The fit has no groups. Fit again with by= (--by).")
        (at,) = positions("group", [name], self.groups)
        prefix = f"group {at}/"
        own = {k.removeprefix(prefix): v for k, v in self._tensors.items() if k.startswith(prefix)}
        return self._restore(own, self._extras["groups"][at], self.draws["mean"].device)

    def summary(self, variable: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """See `Fit.summary`. With clusters or strata, the intervals are Student's."""
        if (survey := self._stored.survey) is None:
            return super().summary(variable, level=level)
        names = list(self.draws) if variable is None else [variable]
        tables = {name: Fit.summary(self, name, level=level) for name in names}
        return pd.concat(
            survey.with_student(t, level, SUMMARY_BOUNDS[n]) for n, t in tables.items()
        )

    def plot(self, kind: str | None = None, *, above: Any = None, below: Any = None) -> "Figure":
        """See `Fit.plot`. The bounds of a `probability` are drawn on "densities" and "groups"."""
        marked = replace(self, _extras=dict(self._extras))
        marked._mark(above, below)
        return Fit.plot(marked, kind)

    def group_summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the means, sds and correlations of each group."""
        tables = {name: self.group(name).summary(level=level) for name in self.groups or [""]}
        return pd.concat(tables, names=["group"])

    def covariate_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate how far each covariate shifts a measurement of the median size, in your units.

        An episodic variable also has rows for the shifts in its log odds of being above zero.
        """
        return effects.table(self._stored, self.columns, checks.fraction("level", level))

    def distribution(self, columns: Chosen = None) -> GaussianMixture:
        """Return the posterior mean distribution, for use in torch or Pyro."""
        return self._average(self._stored.usual(), columns).distribution()

    @mps.with_float64
    def log_prob(self, x: Any, columns: Chosen = None) -> Tensor:
        """Return the log of the posterior mean density. It is differentiable in x."""
        points, dtype = self._variables.points(x, columns)
        average = self._average(self._stored.usual(), columns, points)
        return average.log_prob(points).to(dtype)

    @mps.with_float64
    def cdf(self, x: Any, columns: Chosen = None) -> Tensor:
        """Return the posterior mean of the share that is below x in every variable."""
        points, dtype = self._variables.points(x, columns)
        upper = points.reshape(-1, points.shape[-1])
        lower = torch.full_like(upper, -torch.inf)
        average = self._average(self._stored.usual(), columns, points)
        shares = average.boxes(lower, upper, _CDF_POINTS)
        return shares.reshape(points.shape[:-1]).to(dtype)

    @mps.with_float64
    def sample(self, count: int, *, seed: int | None = None) -> Tensor:
        """Draw the true values of new subjects, (count, variables)."""
        count = checks.whole("count", count, least=0)
        with seeded(resolve_seed(seed), self.draws["mean"].device):
            return self.distribution().sample((count,)) if count else self.draws["mean"][0, :0]

    @mps.with_float64
    def density_intervals(
        self, x: Any, columns: Chosen = None, *, errors: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """Tabulate the density at each point, with a pointwise credible band.

        With `errors`, it is the density of `error_distribution()` instead.
        """
        mixtures = self._errors(None, columns) if errors else self._banded(columns)
        points = self._variables.rows(x, columns)
        parts = (mixtures.log_prob(part[:, None, None]) for part in points.split(_AT_ONCE))
        at = self._variables.places(columns)
        densities = [(part.exp().movedim(0, -1), at, POSITIVE) for part in parts]
        return self._bands(densities, level, _index(x))

    @mps.with_float64
    def cdf_intervals(self, x: Any, columns: Chosen = None, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the share below each point, with its credible interval."""
        mixtures, points = self._banded(columns), self._variables.rows(x, columns)
        shares = mixtures.boxes(torch.full_like(points, -torch.inf), points, _BOX_POINTS)
        return self._bands([(shares, self._variables.places(columns), SHARE)], level, _index(x))

    @mps.with_float64
    def probability(
        self, *, above: Any = None, below: Any = None, level: float = 0.95
    ) -> pd.Series:
        """Summarise the share of subjects whose true values are within all the bounds.

        Args:
            above: Lower bounds, as {column: value}, or one per variable.
            below: Upper bounds, likewise.
            level: The probability of the interval.
        """
        level, share = checks.fraction("level", level), self._box(False, above, below)
        at = np.isfinite(read_box(above, below, self.columns)).any(0).nonzero()[0].tolist()
        table = summarise(self._stored.survey, share, at, SHARE, level, self.info["independent"])
        return table.iloc[0].rename("probability")

    def quantiles(
        self,
        shares: float | Sequence[float] = _SHARES,
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Tabulate each variable's quantiles, with their credible intervals."""
        shares = [checks.fraction("shares", share) for share in np.atleast_1d(shares).tolist()]
        values = torch.stack([self._stored.usual().quantiles(share) for share in shares], -1)
        index = pd.MultiIndex.from_product([self.columns, shares], names=["column", "share"])
        bounds = [POSITIVE if own else ANY for own in self._stored.box_cox.positive]
        parts = [(values[:, :, at], [at], own) for at, own in enumerate(bounds)]
        return self._bands(parts, level, index)

    @mps.with_float64
    def ratio(
        self,
        numerator: Name,
        denominator: Name,
        shares: float | Sequence[float] = _SHARES,
        *,
        above: float | None = None,
        below: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Tabulate the ratio of two positive variables' true values, with intervals.

        The rows are "ratio of means", the quantiles of the subjects' own ratios, as in "50%", and
        with a bound "share": that of the subjects whose ratio is within the bounds.

        Args:
            numerator: The variable to divide.
            denominator: The variable to divide by.
            shares: Which quantiles to give.
            above: A lower bound on the ratio.
            below: An upper bound.
            level: The probability of the intervals.
        """
        shares = [checks.fraction("shares", share) for share in np.atleast_1d(shares).tolist()]
        at = self._variables.places([numerator, denominator])
        pair = self._banded([numerator, denominator])
        if (negative := (ratio := Ratio(pair)).negative > _MOST_NEGATIVE).any():
            raise InputError(
                f"{listing(np.array([numerator, denominator], object)[negative.numpy()])} can be "
                "zero or negative in this fit, so the ratio has no meaning. If the true values are "
                "positive, correct any negative measurements, and fit again with transform='log' "
                "or a power (--transform)."
            )
        means = pair.moments()[0]
        parts = [
            (means[..., 0] / means[..., 1], at, POSITIVE),
            (ratio.quantiles(shares), at, POSITIVE),
        ]
        names = ["ratio of means", *(f"{100 * share:g}%" for share in shares)]
        if above is not None or below is not None:
            limits = torch.from_numpy(read_box(above, below, ["ratio"])[:, 0])
            parts.append((ratio.below(limits).diff(), at, SHARE))
            names.append("share")
        level, survey = checks.fraction("level", level), self._stored.survey
        table = pd.concat(summarise(survey, *own, level, self.info["independent"]) for own in parts)
        return table.set_axis(pd.Index(names, name=f"{numerator} / {denominator}"))

    @property
    def denoised(self) -> pd.DataFrame:
        """The posterior mean of each subject's true values. These spread less than the truth."""
        return self._by_subject("denoised")

    @property
    def denoised_sd(self) -> pd.DataFrame:
        """Their posterior sds."""
        return self._by_subject("denoised_sd")

    @mps.with_float64
    def denoise(
        self,
        w: Any,
        subject: Any = None,
        *,
        covariates: Any = None,
        subject_covariates: Any = None,
        error_covariance: Any = None,
        seed: int | None = None,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return `denoised` and `denoised_sd` for new subjects. One measurement each is enough.

        The arguments are those of `deconvolve`. A DataFrame's variables and covariates are found
        by name. The Monte Carlo error is about a twentieth of the sd. The first table's
        `attrs["notes"]` says what was missing.
        """
        # The sampler needs Numba, which takes a while to load.
        from torchgb.methods.deconvolution.denoised.new_subjects import denoise, read_new

        with on_device(CPU):
            named = self._extras["named"]
            data = read_new(
                w,
                subject,
                covariates,
                subject_covariates,
                error_covariance,
                self.columns,
                named,
                self._stored,
            )
            found = denoise(data, self._stored, np.random.default_rng(resolve_seed(seed)))
        if not self.converged:
            warn_caller("The fit has not converged, so these values are doubtful too.", FitWarning)
        index = pd.Index(data.subjects, name=data.subject_name)
        mean, sd = (pd.DataFrame(own.numpy(), index, self.columns) for own in found)
        mean.attrs["notes"] = data.notes
        return mean, sd

    def naive_distribution(self, columns: Chosen = None) -> GaussianMixture:
        """Return a mixture fitted to the subjects' means, as if they had no error."""
        return self._average(self._stored.naive(), columns).distribution()

    def error_distribution(self, at: Any = None, columns: Chosen = None) -> GaussianMixture:
        """Return the law of measurement minus truth, where the truth is `at` or else its mean."""
        return self._average(self._errors(at, None), columns).distribution()

    @mps.with_float64
    def variance_functions(self, x: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each variable's error variance against its true value, with a credible band.

        By default x is a grid over the central 99% of each variable's denoised values. For an
        episodic variable, both are of the amount on days above zero.
        """
        learned = LearnedErrors(self._stored, self.columns)
        if x is None:
            ends = np.quantile(learned.amounts().numpy(), [0.005, 0.995], axis=0)
            x = np.linspace(ends[0], ends[1], 50)
        points = self._variables.rows(x, None)
        values = learned.variances(points)
        keys = [np.repeat(np.array(self.columns, object), len(points)), points.T.flatten().numpy()]
        parts = [(own, [at], POSITIVE) for at, own in enumerate(values.unbind(2))]
        return self._bands(parts, level, pd.MultiIndex.from_arrays(keys, names=["column", "x"]))

    def residual_tests(self) -> pd.DataFrame:
        """Test whether the size of each scaled error depends on each true value, as it must not."""
        check_learned(self._stored)
        parts = (self._tensors[name].numpy() for name in ("last", "residual_variance", "count"))
        index = pd.MultiIndex.from_product([self.columns] * 2, names=["true", "error"])
        values = residuals.p_values(*parts).reshape(2, -1).T
        return pd.DataFrame(values, index, ["p_value", "adjusted"])

    def _facts(self) -> list[str]:
        errors = self.info["errors"]
        facts = [f"{len(self._labels['subject']):,} subjects"]
        facts.append("naive: errors ignored" if errors == "naive" else f"{errors} errors")
        facts += ["few subjects have three replicates"] * self._extras["rests_on_model"]
        return facts + [fact for fact in super()._facts() if not fact.startswith("eta")]

    def _mark(self, above: Any, below: Any) -> None:
        """Keep any cut-offs for the pictures, as a list for each variable."""
        if above is not None or below is not None:
            corners = read_box(above, below, self.columns).T
            self._extras["cutoffs"] = [own[np.isfinite(own)].tolist() for own in corners]

    def _bands(
        self,
        parts: Sequence[tuple[Tensor, list[int], Bounds]],
        level: float,
        index: pd.Index | None,
    ) -> pd.DataFrame:
        """Tabulate draws, each with the variables that it describes and its range."""
        level, survey = checks.fraction("level", level), self._stored.survey
        table = pd.concat([summarise(survey, *part, level) for part in parts], ignore_index=True)
        return (table if index is None else table.set_axis(index)).loc[:, :"upper"]

    def _naive_summary(self) -> np.ndarray:
        """Return the naive fit's figure for each row of the summary."""
        naive = self._stored.naive().summaries().values()
        return to_numpy(torch.cat([draws.mean((0, 1)) for draws in naive]))

    def _grid(self, points: int) -> np.ndarray:
        """Return even steps (points, p) over nearly all of the true values and subjects' means."""
        both = [own.thinned(50).pooled() for own in (self._stored.usual(), self._stored.naive())]
        ends = torch.stack([own.quantiles(share) for own in both for share in (0.002, 0.998)])
        low, high = ends.amin(0), ends.amax(0)
        # A density may have no bound at zero, so the grid starts half a step above that.
        low = torch.where(self._stored.box_cox.positive, low.maximum(high / points / 2), low)
        return np.linspace(to_numpy(low), to_numpy(high), points)

    def _box(self, naive: bool, above: Any, below: Any) -> Tensor:
        corners = torch.from_numpy(read_box(above, below, self.columns))
        at = corners.isfinite().any(0).nonzero()[:, 0].tolist()
        mixtures = (self._stored.naive() if naive else self._stored.usual()).marginal(at)
        return mixtures.boxes(corners[:1, at], corners[1:, at], _BOX_POINTS)

    @property
    def _variables(self) -> Variables:
        return Variables(self.columns, self._extras["named"], self.draws["mean"])

    @property
    def _stored(self) -> Stored:
        return Stored(self._tensors, self._extras, self.info["errors"])

    def _add_group(self, name: Name, fit: "DeconvolutionFit") -> None:
        tensors, metadata = fit._packed()
        self._tensors |= {f"group {len(self.groups)}/{k}": v.cpu() for k, v in tensors.items()}
        self._extras["groups"] = [*self._extras.get("groups", []), metadata]
        self._labels["group"] = [*self.groups, name]

    def _banded(self, columns: Chosen) -> Distribution:
        """Return the draws for a band. With an episodic variable they are costly, so fewer."""
        usual = self._stored.usual().marginal(self._variables.places(columns))
        if not isinstance(usual, Population) or not usual.episodic:
            return usual
        return replace(usual, latent=Mixtures(*map(thinned, usual.latent)))

    def _average(
        self, mixtures: Distribution, columns: Chosen, like: Tensor | None = None
    ) -> Distribution:
        """Return the posterior mean, with the dtype and device of `like` or else of the draws."""
        pooled = mixtures.thinned(_AVERAGED).pooled().marginal(self._variables.places(columns))
        return pooled.to(self.draws["mean"] if like is None else like)

    def _errors(self, at: Any, columns: Chosen) -> Distribution:
        learned = LearnedErrors(self._stored, self.columns)
        if at is None:
            at, episodic = self.draws["mean"].mean((0, 1)).cpu().double(), self._stored.episodic
            at[episodic] = self._tensors["subject_mean"].nanmean(0)[episodic]
        point = self._variables.rows(at, None)
        if len(point) != 1:
            raise InputError(f"at has {len(point)} points. Give one value per variable.")
        return learned.law(point).marginal(self._variables.places(columns))

    def _by_subject(self, name: str) -> pd.DataFrame:
        index = pd.Index(self._labels["subject"], name=self._extras["subject_name"])
        return pd.DataFrame(to_numpy(self._tensors[name]), index, self.columns, copy=True)


def _index(x: Any) -> pd.Index | None:
    return x.index if isinstance(x, pd.DataFrame) else None
