"""The result type that every engine and method returns."""

from __future__ import annotations

import itertools
import os
import pkgutil
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core import checks, mps, storage
from torchgb.core.diagnostics import ess_and_r_hat
from torchgb.core.errors import ConvergenceWarning, FitWarning, InputError, warn_caller
from torchgb.core.placement import placed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Name = str | int

_SUMMARISED_AT_ONCE = 2**22
_STATISTICS = {"diverging": torch.bool, "n_steps": torch.int64, "tree_depth": torch.int64}


def to_numpy(tensor: Tensor) -> np.ndarray:
    """Bring a tensor to the host as float64."""
    return tensor.detach().cpu().double().numpy()


def unnested(name: object) -> str:
    """TensorBoard and xarray nest on "/", so in a user's name it gets a look-alike."""
    return str(name).replace("/", "\N{DIVISION SLASH}")


def at_each_draw(function: Callable[[Any], Any], draws: dict[str, Tensor]) -> Tensor:
    """Map a function of one draw's sites over draws (samples, ...). Truth values become floats."""

    def as_floats(state: dict[str, Tensor]) -> Tensor:
        if not isinstance(found := function(state), Tensor):
            raise InputError(f"The function returned {type(found).__name__}. Return one tensor.")
        return found if found.is_floating_point() else found.to(torch.get_default_dtype())

    try:
        return torch.vmap(as_floats, randomness="different")(draws)
    except RuntimeError:  # It branches, or reads a number. If it is at fault, the loop says so.
        states = zip(*(own.unbind() for own in draws.values()), strict=True)
        return torch.stack([as_floats(dict(zip(draws, own, strict=True))) for own in states])


def describe(draws: Tensor, level: float, independent: bool) -> pd.DataFrame:
    """Summarise draws (chains, draws, ...), a row per scalar. Independent ones need no check."""
    count = draws.shape[0] * draws.shape[1]
    tables = []
    for part in draws.reshape(*draws.shape[:2], -1).split(1 + _SUMMARISED_AT_ONCE // count, -1):
        values = to_numpy(part)
        ordered = np.sort(values.reshape(count, -1).T.copy())
        lower, upper = np.quantile(ordered, [(1 - level) / 2, (1 + level) / 2], axis=1)
        ess, r_hat = (float(count), np.nan) if independent else ess_and_r_hat(values)
        columns = {"mean": values.mean((0, 1)), "sd": values.std((0, 1), ddof=1)}
        columns |= {"lower": lower, "upper": upper, "ess": ess, "r_hat": r_hat}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def unbounded(table: pd.DataFrame, lowest: float = 0.0) -> pd.DataFrame:
    """Give shares, whose bias nothing limits, the only interval that holds."""
    return table.assign(sd=np.nan, lower=lowest, upper=1.0)


@dataclass(repr=False, eq=False)
class Fit:
    """Draws from a posterior, with their names and an account of how they were made.

    Attributes:
        draws: For each variable, a tensor (chains, draws, ...).
        eta: The learning rate that was used, or a tensor with each stage's.
        info: Settings and diagnostics of the run, such as the seed and the sampler.
        converged: Whether the run met its engine's standard. If not, `warnings` says why.
        warnings: Caveats about the result. They were also raised as `FitWarning`.
        notes: What was done to the input, such as setting an id column aside.
    """

    _kind: ClassVar[str] = "posterior"
    _in_units: ClassVar[bool] = False  # Whether the summary may be tiny or huge.
    # A differentiable fit's gradients, and what lets it be repeated. Neither is stored or copied.
    _linked = _repeat = cast(Any, None)

    draws: dict[str, Tensor]
    eta: Any
    info: dict[str, Any] = field(default_factory=dict)
    converged: bool = True
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # The names of each variable's own axes, and the labels along each named axis.
    _axes: dict[str, list[str]] = field(default_factory=dict)
    _labels: dict[str, list[Name]] = field(default_factory=dict)
    # What a method keeps beside its draws. Subclasses add no fields, so one format serves all.
    _tensors: dict[str, Tensor] = field(default_factory=dict)
    _extras: dict[str, Any] = field(default_factory=dict)

    def summary(self, variable: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate mean, sd, lower, upper, ess and r_hat, one row per scalar quantity.

        Args:
            variable: The variable to describe. By default, all of them.
            level: The probability between `lower` and `upper`, with equal tails.
        """
        level = checks.fraction("level", level)
        if variable is None:
            return pd.concat([Fit.summary(self, name, level=level) for name in self.draws])
        checks.one_of("variable", variable, list(self.draws))
        table = describe(self.draws[variable], level, self.info.get("independent", False))
        return table.set_axis(pd.Index(self._row_names(variable), name="name"))

    def get_samples(self, group_by_chain: bool = False) -> dict[str, Tensor]:
        """Return the latent sites' draws (samples, ...), as `pyro.infer.Predictive` takes them.

        Deterministic sites are left out, or it would repeat their values on the training data.
        """
        kept = {
            n: v for n, v in self.draws.items() if n not in self._extras.get("deterministic", [])
        }
        return kept if group_by_chain else {name: v.flatten(0, 1) for name, v in kept.items()}

    def expect(self, function: Callable[[Any], Tensor]) -> Tensor:
        """Return the posterior mean of `function(params)`, where `params` maps names to one draw.

        For a differentiable fit its gradient is right whatever the function, an indicator too.
        """
        if self._linked and torch.is_grad_enabled():
            return self._linked.expect(function, next(iter(self.draws.values())).device)
        return at_each_draw(function, {n: x.flatten(0, 1) for n, x in self.draws.items()}).mean(0)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: x for name, x in vars(self).items() if name not in ("_linked", "_repeat")}
        return state | {"draws": {name: value.detach() for name, value in self.draws.items()}}

    @mps.with_float64
    def plot(self, kind: str | None = None, *args: Any, **options: Any) -> Figure:
        """Draw the result's main picture, or the one named `kind`, as a matplotlib figure.

        A posterior's "ranks" and "pairs" may be given the names to show. Its "predictive" takes the
        model and the model's arguments.
        """
        # Looked up by name: plots depend on results, and results must not depend on plots.
        return pkgutil.resolve_name("torchgb.plots.catalog:draw")(self, kind, *args, **options)

    def to_arviz(self) -> Any:
        """Export the draws, and the sampler's statistics if it has any.

        That gives `InferenceData` under ArviZ 0.x, and a `DataTree` from 1.0 on.
        """
        return self._to_arviz({})

    def _to_arviz(self, more: dict[str, dict[str, Tensor]]) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces 1.0 on import.
            import arviz

        # A DataTree nests on "/". ArviZ 0.x takes it, and programs look their sites up by name.
        old = arviz.__version__.startswith("0.")
        safe = str if old else unnested
        stored = self._group("sample_stats").items()
        statistics = {name: own.to(_STATISTICS.get(name, own.dtype)) for name, own in stored}
        groups = {
            group: {safe(name): value.detach().cpu().numpy() for name, value in own.items()}
            for group, own in ({"posterior": self.draws, "sample_stats": statistics} | more).items()
            if own
        }
        coords = {safe(axis): labels for axis, labels in self._labels.items()}
        dims = {safe(name): list(map(safe, axes)) for name, axes in self._axes.items()}
        from_dict: Any = arviz.from_dict
        if old:
            return from_dict(**groups, coords=coords, dims=dims)
        return from_dict(groups, coords=coords, dims=dims)

    def _store(self, **groups: dict[str, Tensor]) -> None:
        for group, tensors in groups.items():
            self._tensors |= {f"{group}/{name}": value for name, value in tensors.items()}

    def _group(self, group: str) -> dict[str, Tensor]:
        parts = ((*name.partition("/"), value) for name, value in self._tensors.items())
        return {name: value for own, _, name, value in parts if own == group}

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one safetensors file that `torchgb.load` opens."""
        storage.write(path, *self._packed(), overwrite=overwrite)

    def _packed(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Return the tensors and the metadata of a file."""
        tensors = {f"draws/{name}": value for name, value in self.draws.items()}
        tensors |= {f"tensors/{name}": value for name, value in self._tensors.items()}
        metadata = {name.lstrip("_"): getattr(self, name) for name in _METADATA}
        metadata |= {"kind": self._kind, "variables": list(self.draws)}
        if isinstance(self.eta, Tensor):
            tensors["eta"], metadata["eta"] = self.eta, None
        return tensors, metadata

    def __repr__(self) -> str:
        summary = self._overview()
        if self.info.get("independent"):
            summary = summary.drop(columns="r_hat", errors="ignore")
        shown = summary if self._in_units else summary.round(3)
        digits = "{:.4g}".format if self._in_units else None
        table = shown.to_string(
            max_rows=60, float_format=digits, formatters={"ess": "{:.0f}".format}
        )
        return f"{type(self).__name__}: {self._caption()}\n{table}"

    def _caption(self) -> str:
        return "; ".join(self._facts() + (["NOT CONVERGED"] if not self.converged else []))

    def _facts(self) -> list[str]:
        """Return what is printed beside the table."""
        chains, length = next(iter(self.draws.values())).shape[:2]
        rates = self.eta.tolist() if isinstance(self.eta, Tensor) else [self.eta]
        eta = ", ".join(f"{rate:.3g}" for rate in rates[:6]) + (", ..." if len(rates) > 6 else "")
        facts = [
            f"{chains} x {length} draws",
            f"95% {self.info.get('intervals', 'credible')} intervals",
        ]
        facts += [f"{self.info[n]} {n}" for n in ("clusters", "strata", "lags") if n in self.info]
        facts.append(f"eta = {eta}" + (" (calibrated)" if self.info.get("calibrated") else ""))
        facts += [f"ELBO = {self.info['elbo']:.1f}"] if "elbo" in self.info else []
        return facts + (["approximate"] if self.info.get("approximate") else [])

    def _overview(self) -> pd.DataFrame:
        """Return the table that stands for the result when it is printed."""
        return self.summary()

    def _summary_rows(self) -> list[Any]:
        """Name the summary's rows."""
        return list(self.summary().index)

    @classmethod
    def _restore(
        cls, tensors: dict[str, Tensor], metadata: dict[str, Any], device: torch.device | str
    ) -> Self:
        """Invert `_packed`."""
        if "eta" in tensors:
            metadata = metadata | {"eta": tensors["eta"]}
        fit = cls(
            draws={name: tensors[f"draws/{name}"] for name in metadata["variables"]},
            _tensors={
                name.removeprefix("tensors/"): value
                for name, value in tensors.items()
                if name.startswith("tensors/")
            },
            **{name: metadata[name.lstrip("_")] for name in _METADATA},
        )
        fit._move_to(torch.device(device))
        return fit

    def _move_to(self, device: torch.device) -> None:
        self.draws = {name: placed(value, device, None) for name, value in self.draws.items()}
        self.eta = placed(self.eta, device, None)

    def _warn(self, message: str, *, unconverged: bool = False) -> None:
        """Record a caveat and raise it at the line that called the public function."""
        self.warnings.append(message)
        self.converged = self.converged and not unconverged
        warn_caller(message, ConvergenceWarning if unconverged else FitWarning)

    def _row_names(self, variable: str) -> list[str]:
        shape = self.draws[variable].shape[2:]
        if not shape:
            return [variable]
        labels: list[Sequence[Name]] = [range(size) for size in shape]
        if variable in self._axes:
            labels = [self._labels[axis] for axis in self._axes[variable]]
        return [f"{variable}[{', '.join(map(str, at))}]" for at in itertools.product(*labels)]


_METADATA = ("eta", "info", "converged", "warnings", "notes", "_axes", "_labels", "_extras")
