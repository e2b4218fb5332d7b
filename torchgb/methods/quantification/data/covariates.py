"""Turn covariates into the terms of a regression: standardised numbers, and one term per level."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchgb.core.errors import InputError, listing
from torchgb.core.tables.factors import twin_warnings
from torchgb.core.tables.names import finder, key, natural_order
from torchgb.methods.quantification.data.tables import is_text

_MOST_LEVELS = 100


class Term(NamedTuple):
    """`(x - centre) / scale`, where x is a number or says whether a row has a level."""

    column: str
    level: str | None
    centre: float
    scale: float

    @property
    def name(self) -> str:
        return self.column if self.level is None else f"{self.column}={self.level}"


def find_terms(
    unlabeled: pd.DataFrame | None,
    sizes: np.ndarray,
    labeled: pd.DataFrame | None,
    notes: list[str],
    warnings: list[str],
) -> list[Term]:
    """Centre the terms on the labelled rows. No level is a reference, so their order is moot.

    Each row of `unlabeled` stands for so many `sizes` of them.
    """
    if unlabeled is None or labeled is None:
        return []
    if not len(labeled):
        raise InputError("Covariates are fitted to labelled rows, and there are none. Give some.")
    unlabeled, labeled = unlabeled.rename(columns=key), labeled.rename(columns=key)
    if sorted(unlabeled.columns) != sorted(labeled.columns) or labeled.columns.has_duplicates:
        raise InputError(
            f"The unlabelled rows have the covariates {listing(unlabeled.columns)}, and the "
            f"labelled ones {listing(labeled.columns)}. Give both the same, once each."
        )
    terms = []
    for name in unlabeled.columns:
        new, old = unlabeled[name], labeled[name]
        if _has_levels(new) or _has_levels(old):
            seen, met = old.map(key).astype(str), set(map(key, new.unique()))
            levels = sorted(met | set(seen), key=natural_order)
            if len(levels) > _MOST_LEVELS:
                raise InputError(
                    f"The covariate {name!r} has {len(levels)} levels, and at most {_MOST_LEVELS} "
                    "can be fitted. Merge some, or leave it out."
                )
            found = [Term(name, level, float((seen == level).mean()), 1.0) for level in levels]
            warnings += twin_warnings({name: levels})
            varies, unseen = len(levels) > 1, [term.level for term in found if not term.centre]
        else:
            values, known = _numbers(new, name), _numbers(old, name)
            # Sorted, so that the order of the rows does not change the sums' rounding.
            both, at = np.unique(np.concatenate([values, known]), return_inverse=True)
            counts = np.bincount(at, np.concatenate([sizes, np.ones(len(known))]))
            variance = np.average((both - np.average(both, weights=counts)) ** 2, weights=counts)
            found = [Term(name, None, float(np.sort(known).mean()), float(variance**0.5))]
            varies, unseen = bool(np.ptp(both)), [] if np.ptp(known) else ["any other value"]
            notes.append(f"The covariate {name!r} is taken as a number, with a linear effect.")
        if not varies:
            raise InputError(f"The covariate {name!r} is the same in every row. Leave it out.")
        if unseen:
            warnings.append(
                f"No labelled row has {listing(unseen)} for {name!r}. How the classifier errs "
                "there rests on the prior. Label some such rows."
            )
        terms += found
    return terms


def encode(covariates: pd.DataFrame, terms: list[Term]) -> np.ndarray:
    """Return the terms' values (rows, terms)."""
    covariates = covariates.rename(columns=key)
    values = np.empty((len(covariates), len(terms)))
    for name in dict.fromkeys(term.column for term in terms):
        if name not in covariates:
            raise InputError(f"The covariate {name!r} is missing. Give a value for it.")
        at = [i for i, term in enumerate(terms) if term.column == name]
        levels = [terms[i].level for i in at]
        if levels == [None]:
            values[:, at[0]] = _numbers(covariates[name], name)
            continue
        codes, found = pd.factorize(covariates[name], use_na_sentinel=False)
        places = list(map(finder(levels), found))  # type: ignore[arg-type]
        if unknown := [key(own) for own, at in zip(found, places, strict=True) if at is None]:
            raise InputError(
                f"The covariate {name!r} has no level {listing(unknown)}. "
                f"Use one of {listing(levels)}."
            )
        values[:, at] = np.eye(len(levels))[np.array(places, int)][codes]
    return (values - [term.centre for term in terms]) / [term.scale for term in terms]


def _has_levels(column: pd.Series) -> bool:
    kind = column.dtype
    return isinstance(kind, pd.CategoricalDtype) or kind.kind == "b" or is_text(column)


def _numbers(column: pd.Series, name: str) -> np.ndarray:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float)
    if not np.isfinite(values).all():
        raise InputError(
            f"The covariate {name!r} holds {column.iloc[int(np.isfinite(values).argmin())]!r} "
            "among its numbers. Give a finite number, or leave that row out."
        )
    return values
