"""What TensorBoard shows of a guide's training."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.vi.stepping.adam import optimiser_of

_MOST_CURVES = 20  # For one parameter. A larger one gets a histogram.


def step_size(optim: Any, leaves: Iterable[Tensor]) -> float:
    """Return the largest of the parameters' learning rates."""
    groups = (getattr(optimiser_of(optim, leaf), "param_groups", [{}])[0] for leaf in leaves)
    return max((float(group["lr"]) for group in groups if "lr" in group), default=np.nan)


def log_parameters(monitor: Monitor, parameters: Mapping[str, Tensor], step: int) -> None:
    for name, value in parameters.items():
        values, shown = value.detach().double().cpu().numpy(), name.replace("$$$", ".")
        if values.size > _MOST_CURVES:
            monitor.histograms("parameters", {shown: values.ravel()}, step)
        else:
            curves = {f"{shown}{list(at) or ''}": x for at, x in np.ndenumerate(values)}
            monitor.scalars("parameters", curves, step)
