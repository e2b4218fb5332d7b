"""The six problems of the supplement to Ji, Sujono and Sudderth, with its settings.

The data are not part of the project. The folder holds crowd/ and networks/.
"""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch

from torchgb import models


class Problem(NamedTuple):
    model: Any
    args: tuple
    observations: int
    published: float  # The ELBO per observation after 100 iterations.


def links(path: Path, nodes: int) -> torch.Tensor:
    edges = pd.read_csv(path)
    matrix = torch.zeros(nodes, nodes)
    matrix[edges["source"].tolist(), edges["target"].tolist()] = 1
    return matrix.maximum(matrix.T)


def problems(data: Path) -> dict[str, Problem]:
    found = {}
    for name, size, published in [("rte", 2, -0.505), ("wsd", 3, -0.254)]:
        votes = pd.read_csv(data / "crowd" / f"{name}_labels.csv")
        columns = votes["task"], votes["worker"], votes["label"]
        model = models.Annotation(*columns, prior=1 + 4 * torch.eye(size), shares=torch.ones(size))
        found[name] = Problem(model, (), len(votes), published)
    for name, nodes, features, share, published in [
        ("countries", 14, 4, 0.5, (-0.525, -0.498)),
        ("neurips", 234, 10, 0.1, (-0.469, -0.086)),
    ]:
        args, pairs = (
            (links(data / "networks" / f"{name}_edges.csv", nodes),),
            nodes * (nodes - 1) // 2,
        )
        blocks = models.StochasticBlockModel(0.05 + 0.85 * torch.eye(5))
        probit = models.ProbitFeatures(torch.full((features,), 2.0), -2.0, share)
        found[f"{name}, blocks"] = Problem(blocks, args, pairs, published[0])
        found[f"{name}, probit"] = Problem(probit, args, pairs, published[1])
    return found
