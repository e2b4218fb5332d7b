"""What the engines for networks are given."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.networks.batches import Batches
from torchgb.infer.networks.forward import Network


class Job(NamedTuple):
    """A network, its normal prior and its data. An eta or a prior scale of None was not given."""

    network: Network
    prior_means: Mapping[str, Tensor]
    prior_sds: Mapping[str, Tensor]
    train: Batches
    validation: Batches | None
    eta: float | None
    prior_scale: float | None
    shape: tuple[int, int]  # Chains and draws.
    seed: int
    monitor: Monitor
