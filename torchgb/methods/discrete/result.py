"""The result of `aggregate_labels`."""

from typing import ClassVar

import numpy as np
import pandas as pd

from torchgb.core.fit import Fit, Name, to_numpy, unbounded

#: Two classes whose probabilities differ by less than this are tied.
TIE = 0.1


class CrowdFit(Fit):
    """Each task's class and each worker's errors, from votes.

    `draws["prevalence"]` is the share of the tasks in each class, under the model.
    """

    _kind: ClassVar[str] = "crowd"

    @property
    def classes(self) -> list[Name]:
        """The class names."""
        return list(self._labels["class"])

    @property
    def elbo(self) -> float:
        """The lower bound on the log probability of all the votes."""
        return self.info["elbo"]

    @property
    def probabilities(self) -> pd.DataFrame:
        """The probability of each class (columns) for each task (rows)."""
        values = to_numpy(self._tensors["probabilities"])
        return pd.DataFrame(values, self._index("task"), self.classes, copy=True)

    @property
    def labels(self) -> pd.Series:
        """Each task's most probable class. It is missing for a task with no vote and no gold."""
        labels = self.probabilities.idxmax(axis=1).rename("label")
        informed = self._tensors["informed"].numpy()
        return labels if informed.all() else labels.astype(object).where(informed, None)

    @property
    def ties(self) -> list[Name]:
        """The tasks whose two most probable classes are within 0.1 of each other."""
        top = self._tensors["probabilities"].topk(2).values
        tied = (top[:, 0] - top[:, 1] < TIE) & self._tensors["informed"]
        return self._index("task")[tied.numpy()].tolist()

    @property
    def confusion(self) -> pd.DataFrame:
        """Each worker's probability of each vote (columns), by worker and true class (rows)."""
        counts = to_numpy(self._tensors["counts"]).reshape(-1, len(self.classes))
        index = pd.MultiIndex.from_product(
            [self._labels["worker"], self.classes], names=["worker", "true"]
        )
        return pd.DataFrame(counts / counts.sum(1, keepdims=True), index, self.classes)

    @property
    def workers(self) -> pd.DataFrame:
        """Each worker's number of votes, and chance of being right on a random task."""
        counts = to_numpy(self._tensors["counts"])
        right = np.diagonal(counts, axis1=1, axis2=2) / counts.sum(2)
        accuracy = right @ self.probabilities.mean().to_numpy()
        return pd.DataFrame(
            {"votes": self._tensors["votes"].numpy(), "accuracy": accuracy}, self._index("worker")
        )

    def summary(self, variable: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the share of the tasks in each class: mean, sd, lower, upper, ess and r_hat."""
        table = super().summary(variable, level=level).set_axis(self._index("class"))
        # Fits that do not say so have left the uncertainty in the workers out.
        return table if self.info.get("intervals_hold") else unbounded(table)

    def _facts(self) -> list[str]:
        shown = self.info.get("intervals_hold")
        return [fact for fact in super()._facts() if shown or "intervals" not in fact]

    def _index(self, axis: str) -> pd.Index:
        return pd.Index(self._labels[axis], name=axis)
