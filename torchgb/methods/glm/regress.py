"""`regress`: a formula, a table and an everyday loss, as a `GibbsPosterior`."""

import os
from dataclasses import replace
from typing import Any

import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError
from torchgb.core.fit import Fit, Name
from torchgb.core.runtime.entry import entry_point
from torchgb.core.runtime.ranks import join
from torchgb.core.tables import factors
from torchgb.infer.laplace import NoMode
from torchgb.infer.posterior import GibbsPosterior
from torchgb.methods.glm import formula as formulas
from torchgb.methods.glm.absorbed import fit_absorbed
from torchgb.methods.glm.inputs import unbounded_warning
from torchgb.methods.glm.levels import overdispersed
from torchgb.methods.glm.problem import Problem, read_problem
from torchgb.methods.glm.result import RegressionFit
from torchgb.methods.glm.table import read_table

#: Each loss's link. Under the identity, the response is standardised.
LINKS = dict.fromkeys(["squared", "median", "absolute", "quantile", "huber"], "identity")
LINKS |= {"logistic": "logit", "hinge": "identity", "poisson": "log", "gamma": "log", "cox": "log"}

_VAGUE = 10.0  # The prior's sd for the linear predictor, along each orthogonal direction.


@entry_point
def regress(
    formula: str,
    table: pd.DataFrame,
    *,
    loss: str = "squared",
    quantile: float | None = None,
    event: str | None = None,
    trials: Any = None,
    predicted: Any = None,
    frequency_weights: Any = None,
    weights: Any = None,
    sampling_weights: Any = None,
    clusters: Any = None,
    strata: Any = None,
    sampling_strata: Any = None,
    lags: int | str | None = None,
    missing: str = "error",
    eta: float | str = "calibrate",
    device: torch.device | str | None = None,
    **options: Any,
) -> RegressionFit:
    """Fit a linear predictor to a table, with intervals that rest on no model of the noise.

    Args:
        formula: Such as "y ~ x + C(site) + offset(log(years))". Text and Categorical columns are
            factors.
        table: The rows.
        loss: "squared", "median", "quantile", "huber", "logistic", "hinge", "poisson", "gamma" or
            "cox". For "cox", the response is `Surv(time, event)`, and a term `strata(centre)` gives
            each centre its own baseline hazard.
        quantile: For "quantile": its level, by default 0.5.
        event: For "cox": the column of events, if the response is just the time.
        trials: For "logistic": a column's name, or a value per row. The response then counts the
            successes among so many trials. `cbind(successes, failures) ~ ...` says the same.
        predicted: The same, for a prediction of the response, such as a judge's. The response may
            then be blank, except in a random sample of the rows.
        frequency_weights: The same, for how many identical rows each stands for.
        weights: The same, for sampling weights. Whole numbers could be counts, and are refused.
        sampling_weights: As `weights`, and they may be whole numbers.
        clusters: The same, for ids. Rows with one id may be correlated in any way.
        strata: The same, if the clusters or rows were sampled within strata. For "cox" that could
            mean a stratified model, and is refused.
        sampling_strata: As `strata`, and for "cox" too.
        lags: For rows in time order: how far apart they may be correlated, or "auto".
        missing: "error" or "drop-rows", for gaps in the columns that are used.
        eta: As in `torchgb.infer.fit`, for the standardised response.
        device: Where to work. By default the CPU.
        **options: Others of `torchgb.infer.fit`, such as `method` and `seed`.
    """
    loss = checks.one_of("loss", loss, list(LINKS))
    owned = {"quantile": (quantile, "quantile"), "event": (event, "cox")}
    for name, (value, owner) in (owned | {"trials": (trials, "logistic")}).items():
        if value is not None and loss != owner:
            raise InputError(f"{name} is for loss={owner!r}. Pass that too, or leave {name} out.")
    if "offset" in options:
        raise InputError("An offset is a term. Add it to the formula, as in + offset(log(years)).")
    quantile = 0.5 if quantile is None else checks.fraction("quantile", quantile)
    beside = {"event": event, "trials": trials, "predicted": predicted, "weights": weights}
    beside |= {"sampling_weights": sampling_weights, "clusters": clusters, "strata": strata}
    beside |= {"frequency_weights": frequency_weights, "sampling_strata": sampling_strata}
    missing = checks.one_of("missing", missing, ["error", "drop-rows"])
    rows = read_table(formula, table, beside, missing)
    join(options.get("distributed", False), shards=True)  # It sets the rank's GPU.
    absorb = eta == "calibrate" and predicted is None and _engine_is_ours(options)
    problem = read_problem(rows, loss, quantile, lags, absorb, checks.device(device or "cpu"))
    response, columns, factor = problem.response, problem.columns, problem.factor
    if response.trials and not problem.design and overdispersed(problem):
        rows.notes.append(
            "The rows vary more than independent trials would, so each row counts as a cluster."
        )
        records = torch.from_numpy(response.rows).unique(return_inverse=True)[1]
        problem = replace(problem, design=replace(problem.design, clusters=records))
    try:
        found, terms = fit_absorbed(problem, options) if factor else _fit(problem, eta, options)
    except NoMode as error:
        raise NoMode(
            f"The {loss} loss has no single minimum, as happens when the columns fit or separate "
            "the responses exactly. Merge small levels, or remove such columns. For two classes, "
            "loss='logistic' allows for that."
        ) from error

    stored, tensors = formulas.packed(columns.state)
    total = len(columns.x) if response.counts is None else int(response.counts.sum())
    info = {"formula": formula, "loss": loss, "rows": total}
    info |= {"quantile": quantile} if loss == "quantile" else {}
    extras: dict[str, Any] = {
        "link": LINKS[loss],
        "levels": rows.levels,
        "available": rows.available,
        "pi": rows.parsed.pi,
    }
    given = {name: value for name, value in beside.items() if value is not None}
    extras["arguments"] = {
        name: value if isinstance(value, str) else None for name, value in given.items()
    }
    extras["checksums"] = problem.checksums
    extras["arguments"] |= {"missing": missing, "eta": eta if isinstance(eta, str) else float(eta)}
    extras["arguments"] |= (
        {} if lags is None else {"lags": lags if isinstance(lags, str) else int(lags)}
    )
    extras |= {"state": stored, "rewritten": True, "absorbed": factor and factor.stored}
    fit = RegressionFit(
        found.draws,
        found.eta,
        info | found.info,
        found.converged,
        found.warnings,
        rows.notes + found.notes,
        _axes={"coefficient": ["term"]},
        _labels={"term": terms},
        _tensors=tensors | {"reference": columns.centre.cpu() * (loss == "cox")},
        _extras=extras,
    )
    for message in factors.twin_warnings(rows.levels) + _scale_of_counts(problem, eta, fit):
        fit._warn(message)
    return fit


def _scale_of_counts(problem: Problem, eta: float | str, fit: Fit) -> list[str]:
    """Say which eta gives Poisson's own likelihood, where that may be wanted."""
    events, (count, width) = problem.scaled.events, problem.columns.x.shape
    if problem.loss != "poisson" or not events:
        return []
    if eta == 1 and abs(events - 1) > 0.01:
        return [f"eta is for counts over their mean. Poisson's likelihood is eta={events:.4g}."]
    if isinstance(eta, str) and width < count < 3 * width and fit.warnings:
        return [
            "So few rows hardly show their own dispersion, which makes the intervals wide. If the "
            f"counts are Poisson's, eta={events:.4g} gives that likelihood's intervals."
        ]
    return []


def _engine_is_ours(options: dict[str, Any]) -> bool:
    """Whether nothing asks for a sampler, and no run of one is to be resumed."""
    plain = {"chains", "draws", "warmup", "max_thin", "seed", "log_dir", "writer", "progress"}
    given = {name for name, value in options.items() if value is not None}
    begun = "checkpoint" in given and os.path.exists(options["checkpoint"])
    approximate = options.get("method") in (None, "laplace")
    return approximate and given <= plain | {"method", "checkpoint"} and not begun


def posterior_of(problem: Problem) -> tuple[GibbsPosterior, list[Tensor], Tensor | None]:
    """Return the posterior on the standard scale, its data, and the weights that it is to take."""
    columns, scaled, response = problem.columns, problem.scaled, problem.response
    x, outcomes, cox = columns.x, scaled.y.T.contiguous(), problem.loss == "cox"
    precision = x.T @ x / len(x) / _VAGUE**2
    prior = dist.MultivariateNormal(0 * columns.centre, precision_matrix=precision)
    weights = response.counts if response.weights is None else response.weights
    given = {"offset": scaled.offset, "weights": weights if cox else None}
    given["strata"] = problem.baselines
    beside = {name: part.to(x.device) for name, part in given.items() if part is not None}

    def losses(params: dict[str, Tensor], x: Tensor, *data: Tensor) -> Tensor:
        named = dict(zip(beside, data[len(outcomes) :], strict=True))
        linear = x @ params["coefficient"]
        linear = linear + named.pop("offset") if "offset" in named else linear
        return scaled.function(linear, *data[: len(outcomes)], **named)

    posterior = GibbsPosterior(losses, {"coefficient": prior})
    return posterior, [x, *outcomes, *beside.values()], None if cox else weights


def in_units(problem: Problem, standard: Tensor, level: float = 0.0) -> Tensor:
    """Map coefficients (..., p) from the standard scale. Changes in them have no `level`."""
    columns = problem.columns
    found = problem.scaled.unit * standard / columns.spread
    found[..., : columns.first] += (level - found @ columns.centre).unsqueeze(-1)
    return found


def _fit(problem: Problem, eta: float | str, options: dict[str, Any]) -> tuple[Fit, list[Name]]:
    columns, (posterior, data, weights) = problem.columns, posterior_of(problem)
    found = posterior.fit(
        *data,
        sampling_weights=weights,  # The design knows if they are counts.
        predicted=problem.predicted,
        clusters=problem.design,
        eta=eta,
        names={"coefficient": columns.terms},
        **options,
    )
    standard = found.draws["coefficient"]
    found.draws = {"coefficient": in_units(problem, standard, problem.scaled.level)}
    if problem.loss in ("logistic", "hinge", "poisson", "cox"):
        reach = standard * columns.x.abs().amax(0) / _VAGUE
        far = (reach.mean((0, 1)).abs() > 2) & (reach.std((0, 1)) > 0.5)
        for message in unbounded_warning(columns.terms, far):
            found.info["calibrated"] = False
            found._warn(message)
    return found, columns.terms
