"""`PrevalenceMonitor`: `quantify` for predictions that arrive in batches."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.placement import CPU
from torchgb.core.precision import full_precision
from torchgb.core.runtime.entry import entry_point
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.ranks import Ranks, join
from torchgb.core.runtime.threads import exclusive
from torchgb.core.tables.names import key
from torchgb.methods.quantification.checks.published import refuse_transposed
from torchgb.methods.quantification.data.classes import given_classes
from torchgb.methods.quantification.data.moments import Moments
from torchgb.methods.quantification.data.probabilities import FLOAT_ROUNDING, result_dtype
from torchgb.methods.quantification.data.statistics import Data, Labeled
from torchgb.methods.quantification.estimate import estimate
from torchgb.methods.quantification.options import Options
from torchgb.methods.quantification.result import QuantificationFit
from torchgb.methods.quantification.streaming.state import NAMES, SETS, Stream, pack, unpack


class PrevalenceMonitor(nn.Module):
    """Class shares from a stream of predictions, in memory that does not grow with the stream.

    The rows' sums and a sample of them are in `state_dict()`, also as part of a parent module's.
    They are not buffers, so `half()` and `DistributedDataParallel` leave them alone.

    Args:
        classes: The names of the probabilities' columns, or their number.
        classifiers: For an ensemble, its members' names.
        name: The first part of the TensorBoard tags.
        distributed: Whether `compute` adds up the batches of all ranks of a `torchrun` job. Every
            rank must then call it, and only rank 0 logs.
        log_dir: A folder for TensorBoard.
        writer: A `SummaryWriter` of your own, in place of `log_dir`.
        **options: Those of `quantify` that choose the model and the sampler, such as `matrix`,
            `prior`, `eta` and `seed`.
    """

    def __init__(
        self,
        classes: Sequence[Name] | int,
        *,
        classifiers: Sequence[Name] | None = None,
        name: str = "prevalence",
        distributed: bool | str = False,
        log_dir: str | os.PathLike[str] | None = None,
        writer: Any = None,
        **options: Any,
    ) -> None:
        super().__init__()
        numbered = not hasattr(classes, "__len__")
        self.classes = given_classes(
            range(checks.whole("classes", classes)) if numbered else classes
        )
        checks.whole("The number of classes", len(self.classes), least=2)
        self.classifiers = None if classifiers is None else given_classes(classifiers)
        self._options = _checked(Options(), options)
        self._log = {"title": name, "log_dir": log_dir, "writer": writer}
        Monitor(name, log_dir=log_dir, writer=writer)  # Refuses both before any batch is spent.
        self._distributed = "shards" if distributed is True else distributed
        self._home, self._step = CPU, 0
        self._single = False  # Whether the draws should be float32.
        shape = len(self.classifiers or [0]), len(self.classes)
        self._streams = {
            which: Stream.empty(groups, shape, CPU)
            for which, groups in zip(SETS, (1, len(self.classes)), strict=True)
        }

    @exclusive()
    @full_precision()
    def update(
        self,
        probabilities: Tensor | Mapping[Name, Tensor] | Sequence[Tensor],
        labels: Tensor | None = None,
        *,
        weights: Tensor | None = None,
    ) -> None:
        """Add a batch, on its device and without waiting for that device.

        So values cannot be refused here. A row that is not a probability vector, or whose label or
        weight is impossible, is set aside and counted, and `compute` reports it.

        Args:
            probabilities: (rows, classes), or predicted class numbers (rows,). For an ensemble, a
                dict of those, or a list or leading axis in the order of `classifiers`.
            labels: The true class numbers (rows,), if these rows are labelled.
            weights: Survey weights (rows,).
        """
        batches = self._members(probabilities)
        self._home, size = batches[0].device, len(self.classes)
        device, rows = CPU if self._home.type == "mps" else self._home, len(batches[0])
        if labels is None:
            self._single = result_dtype(batches) == torch.float32
        a = torch.stack([self._as_shares(batch.to(device)) for batch in batches])
        weight = _per_row("weights", weights, rows, device, default=1.0)
        label = _per_row("labels", labels, rows, device, default=0.0)
        valid = ((a >= 0).all(-1) & ((a.sum(-1) - 1).abs() <= FLOAT_ROUNDING)).all(0)
        valid &= (
            (weight >= 0) & weight.isfinite() & (label >= 0) & (label < size) & (label % 1 == 0)
        )

        group = None if labels is None else label.masked_fill(~valid, 0).long()
        a, weight = a.masked_fill(~valid.unsqueeze(-1), 1), weight.masked_fill(~valid, 0)
        self._streams[SETS[labels is not None]].add(a, weight, group, valid)

    @entry_point
    def compute(self, step: int | None = None, **options: Any) -> QuantificationFit:
        """Return the posterior given all batches so far, and log it to TensorBoard.

        Args:
            step: TensorBoard's step. By default, one more than the last.
            **options: Replace the constructor's, for this call.
        """
        ranks = join(self._distributed, shards=True)
        data, quiet = self._with_others(ranks)._data(), Monitor("", progress=False, ranks=ranks)
        chosen = _checked(self._options, options)
        refuse_transposed(chosen.matrix_prior if chosen.matrix is None else chosen.matrix, None)
        if chosen.whole_score and not (data.sample and data.labeled_sample):
            chosen = replace(chosen, whole_score=False)
            data.notes.append(
                "Some rows come from a state that holds only their sums, so the scores are used as "
                "they are. That ends once reset has dropped those rows."
            )
        fit = estimate(data, chosen, quiet)
        step = self._step if step is None else checks.whole("step", step, least=0)
        self._step = step + 1
        with Monitor(**self._log, progress=False, ranks=ranks) as log:
            if log.logging:
                table = fit.summary().assign(raw=fit.raw).rename(columns={"mean": "share"})
                for column in ("share", "lower", "upper", "raw"):
                    log.scalars(column, table[column].to_dict(), step)
                status = {name: fit.info.get(name) for name in ("misfit_p_value", *data.sizes)}
                status |= {"eta": fit.eta, "converged": fit.converged}
                log.scalars(
                    "status", {n: float(v) for n, v in status.items() if v is not None}, step
                )
        return fit

    def reset(self, *, keep_labeled: bool = False) -> None:
        """Forget the batches so far, or only the unlabelled ones."""
        for which in SETS[: 1 if keep_labeled else 2]:
            self._streams[which] = self._streams[which].cleared()

    def merge(self, other: "PrevalenceMonitor | Mapping[str, Tensor]") -> Self:
        """Add the batches of another monitor, or of its `state_dict`. Classes match by name."""
        theirs = other.state_dict() if isinstance(other, nn.Module) else other
        streams, header = unpack(theirs, self._streams, self.classifiers or [0], self.classes)
        for which, stream in streams.items():
            self._streams[which].merge(stream)
        self._single = self._single or header["single"]
        return self

    def extra_repr(self) -> str:
        return f"classes={self.classes}"

    def _with_others(self, ranks: Ranks) -> "PrevalenceMonitor":
        """Return a monitor of all ranks' batches. This one keeps its own, so none counts twice."""
        if ranks.size == 1:
            return self
        whole = PrevalenceMonitor(self.classes, classifiers=self.classifiers)
        own = {name: value.cpu() for name, value in self.state_dict().items()}
        homes, states = zip(*ranks.gather((self._home.type, own)), strict=True)
        for state in states:
            whole.merge(state)
        # A rank that has had no batch works where the others do.
        elsewhere = next((torch.device(kind) for kind in homes if kind != "cpu"), CPU)
        whole._home = elsewhere if self._home == CPU else self._home
        return whole

    def _members(self, given: Any) -> list[Tensor]:
        if self.classifiers is None:
            given = [given]
        elif isinstance(given, Mapping) and set(map(key, given)) == set(map(key, self.classifiers)):
            by_name = {key(name): batch for name, batch in given.items()}
            given = [by_name[key(name)] for name in self.classifiers]
        elif isinstance(given, Mapping) or len(given) != len(self.classifiers):
            raise InputError(f"Give one batch for each classifier: {listing(self.classifiers)}.")
        batches = [_tensor("probabilities", batch) for batch in given]
        for batch in batches:
            hard = batch.ndim == 1 and not batch.is_floating_point()
            soft = batch.ndim == 2 and batch.shape[1] == len(self.classes)
            if not (hard or soft) or len(batch) != len(batches[0]):
                raise InputError(
                    f"A batch has shape {tuple(batch.shape)}. Give probabilities (rows, "
                    f"{len(self.classes)}) or whole class numbers (rows,), with the same rows for "
                    "every classifier. Flatten any further axes."
                )
        return batches

    def _as_shares(self, batch: Tensor) -> Tensor:
        if batch.ndim == 1:
            batch = batch.unsqueeze(-1) == torch.arange(len(self.classes), device=batch.device)
        return batch.double()

    def _data(self) -> Data:
        sizes, warnings = {}, []
        for which, stream in self._streams.items():
            used, bad = stream.rows.tolist()
            sizes[f"{which}_rows"] = used
            fault = (
                f"{bad:,} of {used + bad:,} {which.replace('labeled', 'labelled')} rows were set "
                "aside: their probabilities are negative, NaN or do not sum to 1, or their label "
                "or weight is impossible. If these are logits, apply softmax before update."
            )
            if bad and not used:
                raise InputError(fault)
            if bad:
                warnings.append(fault)
        if not sizes["unlabeled_rows"]:
            raise InputError("There are no unlabelled rows yet. Call update without labels first.")
        size, (new, old) = len(self.classes), self._streams.values()
        return Data(
            self.classes,
            self.classes,
            self.classifiers or [0],
            self.classifiers is not None,
            torch.float32 if self._single or self._home.type == "mps" else torch.float64,
            self._home,
            Moments.of(new.sums),
            np.zeros((1, 0)),
            np.zeros(1, int),
            Labeled.summed(np.zeros((size, 0)), np.eye(size), old.sums),
            sizes,
            warnings=warnings,
            sample=new.sample and new.sample.to(CPU).normalised(),
            labeled_sample=old.sample and old.sample.to(CPU).normalised(),
        )

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        header = {"step": self._step, "classes": self.classes, "single": self._single}
        state = pack(self._streams, header | {"classifiers": self.classifiers or [0]})
        destination.update({prefix + name: value for name, value in state.items()})

    def _load_from_state_dict(
        self, state: Any, prefix: str, metadata: Any, strict: bool, missing: list[str], *_: Any
    ) -> None:
        if absent := [prefix + name for name in NAMES if prefix + name not in state]:
            missing += absent
            return
        own = {name.removeprefix(prefix): a for name, a in state.items() if name.startswith(prefix)}
        self._streams, header = unpack(own, self._streams, self.classifiers or [0], self.classes)
        self._step, self._single = header["step"], header["single"]


def _checked(base: Options, changes: dict[str, Any]) -> Options:
    known = [
        field.name for field in fields(Options) if field.name not in ("pooling", "covariate_scale")
    ]
    if unknown := [name for name in changes if name not in known]:
        raise InputError(f"A monitor has no option {listing(unknown)}. Use {listing(known, 40)}.")
    if changes.keys() & {"matrix", "matrix_prior"}:
        changes = {"matrix": None, "matrix_prior": None} | changes
    return replace(base, **changes)


def _tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach()
    if hasattr(value, "columns") or np.asarray(value).dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be a tensor or an array of numbers. For names and tables, use quantify."
        )
    return torch.from_numpy(np.array(value))


def _per_row(name: str, value: Any, rows: int, device: torch.device, default: float) -> Tensor:
    if value is None:
        return torch.full((rows,), default, dtype=torch.float64, device=device)
    values = _tensor(name, value)
    if values.shape != (rows,):
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, but the batch has {rows} rows. "
            "Give one number per row."
        )
    return values.to(device, non_blocking=device.type == "cuda").double()
