"""Turn a checkpoint of an earlier edition into one of today's, as it is read.

A run keeps its draws and its model, and goes on in today's sampler. A step here has two tools:

- Where a default has changed the model, `_replace` says which argument gives the earlier one.
- Where a sampler's state has changed, `_forget_sampler` drops it. Today's sampler then warms up,
  and adds its draws to those that are kept.
"""

from typing import Any

from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.core.runtime import identity

EDITION = 5

Facts = dict[str, Any]
#: By name: a loop's packed state, and its tensors.
Loops = dict[str, tuple[Any, list[Tensor]]]


def stamped(facts: Facts) -> Facts:
    """Return the facts as a file holds them."""
    return facts | {"edition": EDITION}


def migrate(task: str, facts: Facts, loops: Loops) -> None:
    """Bring what a file held up to date, in place. A file that names no edition is of the first."""
    edition = facts.pop("edition", 1)
    if edition > EDITION:
        raise InputError("The checkpoint was made by a later version of torchgb. Upgrade torchgb.")
    for step in _STEPS[edition - 1 :]:
        facts["migrated"] = True
        step(task, facts, loops)


def _from_1(task: str, facts: Facts, loops: Loops) -> None:
    """Chains ran in torch, in plain coordinates, and on the discrete sites too."""
    if task != "fit":
        return
    if "sampling 1" in loops and _has(loops, "sampling 1", "chains", 0, "sweep"):
        _replace(facts, "method", facts["method"], "gibbs")
    if "MSNG 1" in loops:
        _replace(facts, "starts", None, 1)
    if "SVI 1" in loops:
        _replace(facts, "sum_out", None, False)
    _forget_sampler(loops)


def _from_2(task: str, facts: Facts, loops: Loops) -> None:
    """`quantify` had only the paper's model, and a crowd's prior was fixed."""
    if task == "quantify":
        _replace(facts, "whole_score", True, False)
        _replace(facts, "finding verdicts", True, False)
    if task == "crowd":
        _replace(facts, "prior", "auto", [5.0, 1.0])


def _from_3(task: str, facts: Facts, loops: Loops) -> None:
    """`deconvolve` took all values as they were."""
    if task == "deconvolve":
        _replace(facts, "transform", "auto", "none")
        _replace(facts, "order_effect", None, False)
        _replace(facts, "covariates", None, None)
        _replace(facts, "episodic", None, None)
        _replace(facts, "setting vague cells aside", True, False)
        _replace(facts, "max_thin", None, facts["max_thin"])


def _from_4(task: str, facts: Facts, loops: Loops) -> None:
    """Only some runs counted their halvings, a loss's eta was 1, and `pca` always rotated.

    A model ran in its own type, and without coordinates for moving bounds and angles. A large
    model's default guide was of low rank. A GPU's default sampler was NUTS. SVI held a model's
    parameters fixed, and ended once its ELBO was level. Hierarchies were sampled as they were
    written, and a sampler kept no statistics. `quantify` used any structure that it was given.
    It and `deconvolve` took one reading of some tables, for which they now ask.
    """
    if task == "fit":
        _replace(facts, "calibrating by default", True, False)
        _replace(facts, "re-expressing", True, False)
        _replace(facts, "rescaling", True, False)
        for novelty in ("hmc", "learning", "refining", "centring"):
            _replace(facts, novelty, True, False)
        if facts["steps"] == 20_000:
            _replace(facts, "steps", None, facts.pop("steps"))
        if facts["max_thin"] == 8:
            _replace(facts, "max_thin", None, facts.pop("max_thin"))
        if facts["eta"] == 1:
            _replace(facts, "eta", None, facts.pop("eta"))
        _forget_adjustment(facts, loops)
        if facts["method"] == "nuts":  # The command `regress` named it.
            _replace(facts, "method", None, facts.pop("method"))
    if task == "quantify":
        _replace(facts, "counting labelled rows in", True, False)
        _replace(facts, "testing structures", True, False)
        _replace(facts, "own matrices", True, False)
        _replace(facts, "clusters across sets", True, False)
    if task in ("quantify", "deconvolve"):
        _replace(facts, "asking", True, False)
    if task == "deconvolve" and facts.pop("backend") == "torch":
        _forget_torch_sweeps(facts, loops)
    if task == "pca" and facts["align"] == "procrustes":
        _replace(facts, "align", "auto", "procrustes")
    for name in [name for name in loops if name.startswith("sampling ")]:
        if not _has(loops, name, "run", "halvings"):
            _at(loops, name, "run")["dict"] += [["halvings", 0], ["earlier", 1.0]]


_STEPS = [_from_1, _from_2, _from_3, _from_4]


def _replace(facts: Facts, argument: str, given: Any, used: Any) -> None:
    """See `Checkpoint.begun_with`."""
    facts.setdefault("replaced", {})[argument] = [given, used]


def _forget_adjustment(facts: Facts, loops: Loops) -> None:
    """Keep the eta at which the draws were made, and stretch them by today's sandwich."""
    if "calibration 1" in loops and (found := _at(loops, "calibration 1", "kept", "result")):
        calibration = found["record"][1]
        if calibration["adjustment"]:
            _replace(facts, "eta", facts.get("eta"), calibration["eta"])
            _replace(facts, "adjust", facts["adjust"], True)
            del loops["calibration 1"]


def _forget_sampler(loops: Loops) -> None:
    loops.pop("warm-up 1", None)
    for entry in _at(loops, "sampling 1")["dict"] if "sampling 1" in loops else []:
        if entry[0] == "chains":
            entry[1] = None


def _forget_torch_sweeps(facts: Facts, loops: Loops) -> None:
    """`deconvolve` had a second Gibbs sampler, in torch, which knew no episodic variables."""
    if "episodic" not in facts.get("replaced", {}) and facts["episodic"] is None:
        _replace(facts, "episodic", None, [])
        facts["episodic"] = identity.fingerprint([])
    for name in list(loops):
        if name.startswith("sampling "):
            _at(loops, name, "chains")[0] = None
        elif name.startswith(("warm-up ", "naive fit ")):
            del loops[name]


def _at(loops: Loops, loop: str, *path: str | int) -> Any:
    """Return a part of a packed state."""
    part = loops[loop][0]
    for step in path:
        part = part[step] if isinstance(step, int) else dict(part["dict"])[step]
    return part


def _has(loops: Loops, loop: str, *path: str | int) -> bool:
    return path[-1] in dict(_at(loops, loop, *path[:-1])["dict"])
