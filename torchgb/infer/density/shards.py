"""A model whose rows are spread over ranks.

Each rank counts its own rows as many times as there are ranks. The mean over the ranks of any log
density, gradient or ELBO is then that of the whole data, with the prior counted once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyro.distributions import Unit
from pyro.poutine.messenger import Messenger
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.random import seeded
from torchgb.core.runtime.ranks import Ranks
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import replay


def with_rows(data: Sequence[Any], ranks: Ranks) -> tuple[list[Any], Ranks]:
    """Lend an empty shard one row of another's, since no model runs on none. It counts for nil."""
    if not ranks.sharded:
        return list(data), ranks
    rowed = {at: part for at, part in enumerate(data) if isinstance(part, Tensor) and part.ndim}
    empty = [at for at, part in rowed.items() if not len(part)]
    wanted = ranks.gather(empty)
    if all(wanted):
        raise InputError("Every rank's shard is empty. Pass at least one row.")
    needed = {at for lacking in wanted for at in lacking if at in rowed}
    lent = ranks.first(
        {at: rowed[at][:1].detach().cpu().clone() for at in needed}, wanted.index([])
    )
    filled = [lent[at].to(part.device) if at in empty else part for at, part in enumerate(data)]
    return filled, replace(ranks, empty=ranks.empty or bool(empty))


def among(model: PreparedModel, ranks: Ranks) -> PreparedModel:
    """Return the model as these ranks fit it."""
    if not ranks.sharded:
        return replace(model, ranks=ranks)
    with ranks.together(), seeded(0, model.device):
        nodes = replay(model, model.values)
        plates = {name: {f.name for f in node["cond_indep_stack"]} for name, node in nodes.items()}
        rows = {p for name in nodes if is_data(name, nodes[name], model) for p in plates[name]}
        if local := model.discrete or [name for name in model.sites if plates[name] & rows]:
            raise InputError(
                f"Shards need continuous parameters that all rows share, but {listing(local)} are "
                "discrete or lie in the rows' plate. Give each rank all rows: distributed=True."
            )
    scaled = _ScaleData(model, 0.0 if ranks.empty else float(ranks.size))(model.function)
    return replace(model, function=scaled, ranks=ranks)


def is_data(name: str, node: Mapping[str, Any], model: PreparedModel) -> bool:
    """Loss sites and observations are. A `pyro.factor` is taken for a part of the prior."""
    observed = node["is_observed"] and name not in model.sites
    plain = not isinstance(node["fn"], Unit) and not node["infer"].get("_deterministic")
    return "eta" in node["infer"] or (observed and plain)


class _ScaleData(Messenger):
    def __init__(self, model: PreparedModel, scale: float) -> None:
        super().__init__()
        self._model, self._scale = model, scale

    def _pyro_sample(self, msg: Any) -> None:
        if is_data(msg["name"], msg, self._model):
            msg["scale"] = msg["scale"] * self._scale
