"""Tables as a model's data: the order of their rows, and their columns' names on the result."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from torchgb.core.errors import InputError
from torchgb.core.fit import Fit, Name
from torchgb.core.latents.sites import Values
from torchgb.core.placement import as_tensor
from torchgb.core.tables.columns import check_orders
from torchgb.core.tables.names import plain


def as_data(data: Sequence[Any], weights: Any = None) -> list[Any]:
    """Turn arrays and tables into tensors, having checked that their rows are in one order."""
    check_orders([*data, weights])
    return [as_tensor(part) for part in data]


def index_of(data: Sequence[Any]) -> pd.Index | None:
    """Return the index of the first table among the data."""
    return next((part.index for part in data if isinstance(part, pd.Series | pd.DataFrame)), None)


def named_fit(
    draws: Values, names: Mapping[str, Sequence[Name]] | None, args: Sequence[Any]
) -> Fit:
    """Return a result whose vectors have the given names, or those of a table among `args`."""
    shapes = {name: tuple(value.shape[2:]) for name, value in draws.items()}
    names = default_names(shapes, args) if names is None else names
    for name, labels in names.items():
        if shapes.get(name) != (len(labels),):
            raise InputError(
                f"names gives {len(labels)} names for {name!r}, but the sites' shapes are "
                f"{shapes}. Name each entry of a vector."
            )
    return Fit(
        draws,
        1.0,
        _axes={name: [f"{name}_name"] for name in names},
        _labels={f"{name}_name": list(map(plain, labels)) for name, labels in names.items()},
    )


def default_names(shapes: Mapping[str, tuple], args: Sequence[Any]) -> dict[str, list[Name]]:
    """Give a DataFrame's columns to a vector, where no other pairing is possible."""
    frames = [arg for arg in args if isinstance(arg, pd.DataFrame)]
    pairs = [(name, f) for f in frames for name, shape in shapes.items() if shape == f.shape[1:]]
    widths = [frame.shape[1] for _, frame in pairs]
    return {name: list(f.columns) for name, f in pairs if widths.count(f.shape[1]) == 1}
