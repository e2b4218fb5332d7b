"""Annotate queries that were cut down, in ways that cross at random, with a stored classifier.

Each study is left out in turn. A query of its cells keeps some genes, some cells and some types.
The baseline is a logistic regression, refitted on the references with only the query's genes. Both
choose among all the study's labels. Without a folder of data, the studies are simulated.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.linear_model import LogisticRegression

import torchgb
from torchgb.methods.binned import annotation
from torchgb.methods.binned.data.expression import Scale, normalise, variability_ranks

TRAITS = {
    "genes": ["all", *(f"{n} {how}" for how in ("random", "variable") for n in (300, 1000, 2000))],
    "cells": ["all", "30", "100", "300"],
    "types": ["all", "one", "two", "three", "nine tenths one"],
    "values": ["counts", "logs", "log2 per million", "padded with zeros"],
}
TYPES = ["CD4 T", "CD8 T", "naive B", "memory B", "monocyte", "dendritic", "stem"]
_LEAST_CELLS = 50  # Of a label, for it to be one of a query's few.


def simulate(seed: int, size: int = 900) -> tuple[dict[str, Any], pd.DataFrame]:
    """Return three studies of 4,000 genes, and their label map. Only the last has stem cells.

    Types come in related pairs. Each study has a depth, a batch effect, and one for each type.
    Cells vary along a few programmes of genes.
    """
    rng, genes, studies = np.random.default_rng(seed), 4000, {}

    def effects(count: int, share: float, sd: float) -> np.ndarray:
        return rng.normal(0, sd, (count, genes)) * (rng.random((count, genes)) < share)

    levels = rng.normal(0, 1.4, genes) + effects(4, 0.1, 1.3).repeat(2, 0)[:7]
    levels, programmes = levels + effects(7, 0.05, 0.9), effects(4, 0.1, 0.4)
    for name, count in (("a", 6), ("b", 6), ("c", 7)):
        shares = np.array([6, 3, 3, 2, 4, 1, 1])[:count]
        types = rng.choice(count, size, p=shares / shares.sum())
        own = levels + effects(1, 1, 0.3) + effects(7, 1, 0.1)
        rates = np.exp(own[types] + rng.normal(size=(size, 4)) @ programmes)
        depths = rng.uniform(1000, 2000) * rng.lognormal(0, 0.3, (size, 1))
        x = sparse.csr_matrix(rng.poisson(depths * rates / rates.sum(1)[:, None]), dtype="f4")
        obs = pd.DataFrame({"label": np.array(TYPES)[types]}, [f"c{i}" for i in range(size)])
        studies[name] = anndata.AnnData(x, obs, pd.DataFrame(index=[f"G{j}" for j in range(genes)]))
    rows = [(name, label, label) for name in studies for label in TYPES]
    return studies, pd.DataFrame(rows, columns=["dataset", "label", "fine_type"])


def logged(cells: Any) -> Any:
    return normalise(cells.X, list(cells.var_names), Scale(None, False, "counts")).x


def cut_down(study: Any, traits: dict[str, str], rng: np.random.Generator) -> tuple[Any, Any]:
    """Return a query's counts, and the query. Logs are taken before the genes are cut."""
    labels, rows = study.obs["label"].astype(str), np.arange(len(study))
    if traits["types"] != "all":
        sizes, count = labels.value_counts(), {"two": 2, "three": 3}.get(traits["types"], 1)
        chosen = labels.isin(rng.choice(sizes.index[sizes >= _LEAST_CELLS], count, replace=False))
        others = (chosen.sum() // 9) * (traits["types"] == "nine tenths one")
        rows = np.concatenate([rows[chosen], rng.permutation(rows[~chosen])[:others]])
    cells = study[
        rng.permutation(rows)[: None if traits["cells"] == "all" else int(traits["cells"])]
    ]
    logs, genes = logged(cells), np.arange(study.n_vars)
    if traits["genes"] != "all":
        number, how = traits["genes"].split()
        order = rng.permutation(genes) if how == "random" else variability_ranks(logs).argsort()
        genes = np.sort(order[: int(number)])
    counts = cells[:, genes].copy()
    if traits["values"] == "counts":
        return counts, counts
    if traits["values"] == "padded with zeros":
        padded = cells.X.multiply(study.var_names.isin(counts.var_names)).tocsr()
        return counts, anndata.AnnData(padded, counts.obs, study.var)
    if traits["values"] == "log2 per million":
        logs = (100 * logs.expm1()).log1p() / np.log(2)
    return counts, anndata.AnnData(logs[:, genes], counts.obs, counts.var)


class LeftOut:
    """One study, and a classifier with these `settings` that was fitted to the others."""

    def __init__(
        self, studies: dict[str, Any], label_map: pd.DataFrame, name: str, **settings: Any
    ) -> None:
        self.name, self.study = name, studies[name]
        others = {own: cells for own, cells in studies.items() if own != name}
        self.classifier = torchgb.BinnedClassifier(label_map, **settings).fit(others, "label")
        self.fit = self.classifier.result_
        self.references = anndata.concat(others, index_unique="-")
        codes = np.concatenate([self._codes(cells, own) for own, cells in others.items()])
        self.bins, self.classes = np.unique(
            self.fit.bins.members[codes], axis=0, return_inverse=True
        )

    def _codes(self, cells: Any, name: str) -> np.ndarray:
        return self.fit.bins.codes(cells.obs["label"].to_numpy(), np.full(len(cells), name, object))

    def _regression(self, genes: pd.Index) -> Callable[[Any], np.ndarray]:
        """Each distinct label is a class, whose types share its probability.

        The genes are standardised and the ridge is strong, which beats scikit-learn's default. If
        there are over 2,000, it takes the classifier's variable genes.
        """
        used = genes.isin(self.fit.genes) | (len(genes) <= 2000)
        x = logged(self.references[:, genes])[:, used].toarray()
        mean, sd = x.mean(0), x.std(0) + 1e-6
        model = LogisticRegression(C=0.01).fit(((x - mean) / sd).clip(-10, 10), self.classes)

        def probabilities(counts: Any) -> np.ndarray:
            z = (logged(counts[:, genes])[:, used].toarray() - mean) / sd
            return model.predict_proba(z.clip(-10, 10)) @ (self.bins / self.bins.sum(1)[:, None])

        return probabilities

    @functools.cached_property
    def _whole_regression(self) -> Callable[[Any], np.ndarray]:
        return self._regression(self.study.var_names.intersection(self.references.var_names))

    def trial(self, seed: int, **fixed: str) -> dict[str, Any]:
        """Draw the traits that are not `fixed`, and score one query, in percent.

        Cells of a type that no reference has count only in "novel found".
        """
        rng, bins = np.random.default_rng(seed), self.fit.bins
        traits = {name: str(rng.choice(values)) for name, values in TRAITS.items()} | fixed
        counts, query = cut_down(self.study, traits, rng)
        record: dict[str, Any] = {"study": self.name, **traits, "refused": 0}
        try:
            found = self.classifier.annotate(query)
        except torchgb.InputError:
            return record | {"refused": 100}
        table, codes = found.table, self._codes(query, self.name)
        known, novel = bins.reaching(self.fit.seen)[codes], table["novel"]
        record["novel found"] = 100 * novel[~known].mean()
        if not known.any():
            return record
        shared = counts.var_names.intersection(self.references.var_names)
        regression = (
            self._whole_regression if traits["genes"] == "all" else self._regression(shared)
        )
        datasets = np.full(known.sum(), self.name, object)
        ours, theirs = (
            annotation.error_rate(chances[known], bins, codes[known], datasets)
            for chances in (found.probabilities.to_numpy(), regression(counts))
        )
        members, names = annotation._distinct(bins, self.fit.lineages())
        at = pd.Index(names).get_indexer(table.label)
        wrong = (at >= 0) & ~(members[at] & bins.members[codes]).any(1)
        shares = {"error": ours, "baseline": theirs, "excess": ours - theirs}
        shares |= {"labelled": (at >= 0)[known].mean(), "wrong label": wrong[known].mean()}
        shares |= {"false novel": novel[known].mean(), "low quality": table.low_quality.mean()}
        return record | {name: 100 * share for name, share in shares.items()}


def report(records: pd.DataFrame) -> pd.DataFrame:
    """Tabulate each trait's means, with those of the study that does worst."""
    parts = {}
    for trait in ("study", *TRAITS):
        groups = records.groupby(trait)
        by_study = records.groupby([records[trait], records["study"].rename("own")])
        worst = by_study[["excess", "false novel"]].mean().groupby(trait).max().add_prefix("worst ")
        parts[trait] = groups.mean(numeric_only=True).join(worst).assign(queries=groups.size())
    return pd.concat(parts).round(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="has label_map.csv and .h5ad files")
    parser.add_argument("--queries", type=int, default=120, help="of each study")
    parser.add_argument("--first", type=int, default=2000, help="seed")
    parser.add_argument("--out", help="a CSV file for each query's record")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.data:
        label_map, studies = pd.read_csv(options.data / "label_map.csv"), {}
        for name, own in label_map.groupby("dataset"):
            cells = anndata.read_h5ad(options.data / f"{name}.h5ad")
            studies[name] = cells[cells.obs["label"].isin(own["label"])].copy()
    else:
        studies, label_map = simulate(options.first)
    rows: list[dict[str, Any]] = []
    for name in studies:
        first = options.first + len(rows)
        rows += map(LeftOut(studies, label_map, name).trial, range(first, first + options.queries))
    records = pd.DataFrame(rows)
    if options.out:
        records.to_csv(options.out, index=False)
    print(report(records).to_string())
    print(f"{(records.excess > 2).sum()} of {records.excess.count()} have an excess of over 2.")


if __name__ == "__main__":
    main()
