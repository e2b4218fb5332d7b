"""A fit that keeps a Gaussian over a network's weights, and draws from it only when asked."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from torch import Tensor, nn

from torchgb.core import checks
from torchgb.core.fit import Fit, to_numpy
from torchgb.core.memory import fits_in_memory
from torchgb.core.placement import placed
from torchgb.core.random import seeded
from torchgb.core.runtime.entry import entry_point
from torchgb.infer.networks.gaussian import Gaussian


class NetworkFit(Fit):
    """A Gaussian over a network's weights. `GibbsPosterior.predict` turns it into predictions.

    It holds the mean and the covariance's factors. `draws` are made when they are first read.
    """

    _kind: ClassVar[str] = "network"
    _in_units: ClassVar[bool] = True

    @classmethod
    def of(
        cls,
        module: nn.Module,
        mean: Mapping[str, Tensor],
        gaussian: Gaussian,
        eta: float,
        info: dict[str, Any],
        shape: tuple[int, int],
    ) -> Self:
        """Return a fit with a copy of `mean`, that would make draws of `shape`."""
        tensors, extras = gaussian.state()
        tensors |= {f"mean/{name}": value.detach().clone() for name, value in mean.items()}
        extras |= {"shape": list(shape), "names": list(mean), "others": checksums(module, mean)}
        info = info | {"approximate": True, "independent": True, "weights": gaussian.size}
        fit = cls({}, eta, info, _tensors=tensors, _extras=extras)
        fit.draws = _Draws(fit)  # type: ignore[assignment]
        return fit

    @property
    def mean(self) -> dict[str, Tensor]:
        """The weights' means, by parameter."""
        return {name: self._tensors[f"mean/{name}"] for name in self._extras["names"]}

    @property
    @entry_point
    def sd(self) -> dict[str, Tensor]:
        """Each weight's own sd, by parameter."""
        found = self._gaussian.sds()
        return {name: found[name] for name in self._extras["names"]}

    def summary(self, variable: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each weight's mean, sd, lower and upper. These intervals are not calibrated.

        Args:
            variable: The parameter to describe. By default, all of them.
            level: The probability between `lower` and `upper`.
        """
        names = list(self.mean)
        names = names if variable is None else [checks.one_of("variable", variable, names)]
        size = sum(self.mean[name].numel() for name in names)
        fits_in_memory(200 * size, f"{size:,} rows", "Read fit.mean and fit.sd.")
        return self._table(names, checks.fraction("level", level), size)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the mean and the factors to one safetensors file that `torchgb.load` opens."""
        Fit.save(dataclasses.replace(self, draws={}), path, overwrite=overwrite)

    @property
    def _gaussian(self) -> Gaussian:
        return Gaussian.restore(self._tensors, self._extras)

    def _table(self, names: list[str], level: float, most: int) -> pd.DataFrame:
        mean, sd = (
            np.concatenate([to_numpy(values[name].flatten()[:most]) for name in names])[:most]
            for values in (self.mean, self.sd)
        )
        width = ndtri((1 + level) / 2) * sd
        columns = {"mean": mean, "sd": sd, "lower": mean - width, "upper": mean + width}
        columns |= {"ess": np.prod(self._extras["shape"], dtype=float), "r_hat": 1.0}
        rows = (
            f"{name}[{', '.join(map(str, at))}]" if at else name
            for name in names
            for at in np.ndindex(self.mean[name].shape)
        )
        return pd.DataFrame(columns, pd.Index(list(itertools.islice(rows, most)), name="name"))

    def _facts(self) -> list[str]:
        info = self.info
        facts = [
            f"{info['method']} on {info['weights']:,} weights",
            f"{info['curvature']} curvature",
        ]
        facts.append(f"eta = {self.eta:.3g}")
        scale = info.get("prior_scale", 1)
        if scale != 1:
            facts.append(f"prior sd x {scale:.3g}")
        if not info.get("calibrated"):
            return [*facts, "predictions not calibrated"]
        loss, plain = (info[name]["loss"] for name in ("validation", "plain_validation"))
        rows = f"predictions calibrated on {info['validation_rows']:,} rows"
        return [*facts, f"{rows} (loss {plain:.3f} to {loss:.3f})"]

    def _overview(self) -> pd.DataFrame:
        sds = self.sd
        rows = {
            name: (
                mean.numel(),
                float(mean.float().square().mean().sqrt()),
                float(sds[name].median()),
            )
            for name, mean in self.mean.items()
        }
        table = pd.DataFrame.from_dict(rows, "index", columns=["weights", "rms_mean", "median_sd"])
        return table.rename_axis("name")

    def _move_to(self, device: torch.device) -> None:
        self._tensors = {name: placed(value, device, None) for name, value in self._tensors.items()}
        self.draws = _Draws(self)  # type: ignore[assignment]


class _Draws(Mapping[str, Tensor]):
    """Draws (chains, draws, ...) by parameter, which the fit's seed fixes."""

    def __init__(self, fit: NetworkFit) -> None:
        # Not the fit itself: a cycle would keep its factors in memory until a full collection.
        self._tensors, self._extras, self._seed = fit._tensors, fit._extras, fit.info["seed"]

    def __getitem__(self, name: str) -> Tensor:
        return self._drawn[name]

    def __contains__(self, name: object) -> bool:
        return name in self._extras["names"]

    def __iter__(self) -> Iterator[str]:
        return iter(self._extras["names"])

    def __len__(self) -> int:
        return len(self._extras["names"])

    @functools.cached_property
    @entry_point
    def _drawn(self) -> dict[str, Tensor]:
        gaussian, (chains, draws) = (
            Gaussian.restore(self._tensors, self._extras),
            self._extras["shape"],
        )
        like = gaussian.blocks[0].unit
        fits_in_memory(
            4 * like.element_size() * chains * draws * gaussian.size,
            f"{chains} x {draws} draws of {gaussian.size:,} weights",
            "Use posterior.predict, or fit.mean and fit.sd, or fit with fewer chains and draws.",
            like.device,
        )
        with seeded(self._seed, like.device):
            shifts = gaussian.named(gaussian.shifts(gaussian.noise(chains * draws)))
        return {
            name: (self._tensors[f"mean/{name}"] + shifts[name]).unflatten(0, (chains, draws))
            for name in self
        }


def checksums(module: nn.Module, fitted: Mapping[str, Tensor]) -> dict[str, float]:
    """Return the norms of the module's other weights and statistics, which a fit does not keep."""
    others = {
        name: value.detach()
        for name, value in [*module.named_parameters(), *module.named_buffers()]
        if name not in fitted and value.is_floating_point()
    }
    norms = [
        value.norm(dtype=torch.promote_types(value.dtype, torch.float32))
        for value in others.values()
    ]
    found = torch.stack(norms).nan_to_num(0.0, 0.0, 0.0).tolist() if norms else []
    return dict(zip(others, found, strict=True))
