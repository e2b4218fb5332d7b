"""A classifier for a query that lacks much of what the fitted one reads."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.methods.binned.data.cells import Cells, few_genes_match, has_genes
from torchgb.methods.binned.data.expression import lowest
from torchgb.methods.binned.data.matrices import Matrix
from torchgb.methods.binned.data.references import LEAST_SHARED
from torchgb.methods.binned.depth import at_depth
from torchgb.methods.binned.profiles import Linear, Profiles

LEAST_GENES, _MOST_GENES = 50, 2000
REFIT = (
    "Fit the classifier again, on the references with all their genes: one from an earlier "
    "release keeps too little of them for a panel."
)


class Panel(NamedTuple):
    """The discriminant on some genes, and the types' profiles there."""

    genes: list[str]
    linear: Linear
    profiles: Profiles
    warning: str
    measured: Profiles  # On every gene that counts towards a cell's total,
    used: np.ndarray  # of which these are `genes`.

    def as_deep_as(self, x: Matrix, counted: bool) -> Self:
        """Return the classifier for cells that were sequenced as deeply as these.

        If they were `counted`, a cell's lowest value is that of one count. Else depth is unknown.
        """
        one = float(np.expm1(np.median(lowest(x)))) if counted else None
        profiles = at_depth(self.measured, one).on(self.used)
        return self._replace(linear=profiles.discriminant(), profiles=profiles)


def check_names(cells: Cells, known: pd.Index) -> None:
    """Refuse genes that are not named as the references' are."""
    own = cells.genes or []
    if (count := known.isin(own).sum()) < LEAST_SHARED * min(len(own), len(known)):
        raise few_genes_match(count, ("The model", list(known)), (cells.title, own))


def find_panel(
    cells: Cells, profiles: Profiles, genes: pd.Index, lacks: str, lost: list[Name], whole: bool
) -> Panel:
    """Build the classifier on those of the profiles' `genes` that the cells have once.

    `lacks` says what the fitted classifier misses, and `lost` names its types that have no profile.
    `whole` says whether the profiles cover all the references' genes.
    """
    at = np.flatnonzero(has_genes(cells, genes))
    if len(at) < LEAST_GENES:
        raise InputError(
            f"{cells.title} looks cut down to its variable genes or to a panel. It has only "
            f"{len(at)} of the {len(genes):,} genes that the model knows, and needs "
            f"{LEAST_GENES}. " + ("Pass more of its genes." if whole else REFIT)
        )
    warning = (
        f"{lacks} So the classifier was built anew from the {len(at):,} genes that both know. "
        "Related types may be told apart less well. "
        + ("If the cells have more genes, pass them all." if whole else REFIT)
    )
    if lost:
        warning += f" The types {listing(lost)} had too few training cells, and get probability 0."
    measured = profiles.on(at)
    used = np.sort(np.argsort(-measured.separation(), kind="stable")[:_MOST_GENES])
    profiles = measured.on(used)
    return Panel(list(genes[at[used]]), profiles.discriminant(), profiles, warning, measured, used)
