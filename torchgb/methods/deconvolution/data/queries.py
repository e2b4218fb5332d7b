"""Read the variables, points and boxes that a fit is asked about."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.placement import as_tensor
from torchgb.core.tables.columns import read_columns
from torchgb.core.tables.names import positions

Chosen = Name | Sequence[Name] | None


@dataclass(frozen=True)
class Variables:
    """A fit's variables."""

    columns: list[Name]
    named: bool  # Whether the user named them.
    like: Tensor  # Results have its type and device, unless the points are a tensor.

    def places(self, columns: Chosen) -> list[int]:
        """Return the positions of the chosen variables, or of all."""
        if columns is None:
            return list(range(len(self.columns)))
        at = positions("columns", np.atleast_1d(np.array(columns, object)).tolist(), self.columns)
        if not at or len(set(at)) < len(at):
            raise InputError(f"columns is {columns!r}. Name at least one variable, and none twice.")
        return at

    def points(self, x: Any, columns: Chosen) -> tuple[Tensor, torch.dtype]:
        """Return x as float64 (..., variables), and the dtype for results."""
        names, like = [self.columns[at] for at in self.places(columns)], self.like
        if isinstance(x, Mapping):
            x = pd.DataFrame({name: np.atleast_1d(value) for name, value in x.items()})
        if isinstance(x, pd.Series) and self.named and len(names) > 1:
            x = x.to_frame().T
        if isinstance(x, pd.DataFrame):
            x = x.iloc[:, positions("The fit", names, list(x.columns))] if self.named else x
            table = read_columns(x, "x")
            table.refuse_text("Give numbers.")
            x = table.values.numpy()
        if isinstance(x, Tensor):
            like = x if x.is_floating_point() else like.to(x.device)
        elif not isinstance(x := as_tensor(np.asarray(x)), Tensor):
            raise InputError("x is not an array of numbers. Pass a tensor, array or DataFrame.")
        x = x.unsqueeze(-1) if len(names) == 1 and x.ndim < 2 else x
        if x.shape[-1:] != (len(names),):
            raise InputError(
                f"x has shape {tuple(x.shape)}, but a point has a value for each of "
                f"{listing(names)}. For a marginal, pass columns= too."
            )
        return x.to(like.device, torch.float64), like.dtype

    def rows(self, x: Any, columns: Chosen) -> Tensor:
        """Return x as (points, variables) on the CPU, with no missing value."""
        points = self.points(x, columns)[0].detach().cpu()
        if points.isnan().any() or not points.numel():
            raise InputError("x is empty or has missing values. For a marginal, pass columns=.")
        return points.reshape(-1, points.shape[-1])


def read_box(above: Any, below: Any, columns: Sequence[Name]) -> np.ndarray:
    """Return a box's lower and upper corners, (2, p)."""
    corners = np.outer([-np.inf, np.inf], np.ones(len(columns)))
    for corner, what, given in zip(corners, ("above", "below"), (above, below), strict=True):
        at, values = list(range(len(columns))), given
        if isinstance(given, Mapping | pd.Series):
            at, values = positions(what, list(given.keys()), columns), [v for _, v in given.items()]
        if given is not None:
            values = checks.one_each(what, values, len(at), "variables")
            try:
                corner[at] = values
            except (TypeError, ValueError) as error:
                raise InputError(f"{what} holds {listing(values)}. Give numbers.") from error
    if not (corners[0] <= corners[1]).all() or not np.isfinite(corners).any():
        raise InputError(
            "The box needs a finite bound, no missing one, and each lower bound (above) under its "
            "upper bound (below). Write it as in below={'fibre': 25}."
        )
    return corners
