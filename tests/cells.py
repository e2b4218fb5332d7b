"""Small simulated single-cell data sets."""

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

TYPES = np.array(["=B", "CD4 $T^$", "CD8/T"])
COARSE = np.array(["=B", "T", "T"])
LABEL_MAP = pd.DataFrame(
    {
        "dataset": ["fine"] * 3 + ["coarse"] * 3,
        "label": [*TYPES, *COARSE],
        "fine_type": [*TYPES] * 2,
    }
)


def cells(seed, coarse=False):
    """Counts of 150 genes, of which ten mark each type, and the last is mitochondrial."""
    rng, types = np.random.default_rng(seed), np.arange(240) % 3
    rates = np.random.default_rng(99).uniform(0.5, 2, 150)
    rates = rates * np.where(np.arange(150) // 10 == types[:, None], 8, 1)
    x = sparse.csr_matrix(rng.poisson(rates * rng.uniform(1, 2, (240, 1))).astype(np.float32))
    labels = (COARSE if coarse else TYPES)[types]
    obs = pd.DataFrame({"label": labels, "type": COARSE[0]}, [f"cell{i}" for i in range(240)])
    return anndata.AnnData(
        x, obs, pd.DataFrame(index=[*(f"GENE{j}" for j in range(149)), "MT-CO1"])
    )


def logged(data, total=1e4):
    return sparse.csr_matrix(data.X.multiply(total / data.X.sum(1))).log1p()
