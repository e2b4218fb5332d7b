"""Checkpoints of every release open, keep their draws and their model, and finish.

Those in `edition-1` and `edition-4` are of `runs.LONGER`, and stopped early. The others are of
`runs.RUNS`, from editions 1 and 2, and stopped just before their end.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchgb
from tests.methods.quantification.test_designs import FLAGGED
from tests.montecarlo import assert_same_distribution
from tests.runs import LONGER, RUNS, assert_same
from torchgb.core import storage
from torchgb.core.runtime import migrations, states

pytestmark = pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
STORED = Path(__file__).parents[2] / "stored" / "checkpoints"
EARLY = sorted(f"{path.parent.name}/{path.name}" for path in STORED.glob("edition-*/*"))
#: The arguments with which today's functions fit the models of the first edition.
FIRST_MODELS = {
    "quantify": {"whole_score": False},
    "populations": {"whole_score": False},
    "torch": {"whole_score": False},
    "verdicts": {"whole_score": False, "classes": ["NA", "a", "b", "unsure"]},
    "crowd": {"prior": (5, 1)},
    "deconvolve": {"transform": "none", "order_effect": False},
    "msng": {"starts": 1},
}
#: These have no Monte Carlo error to compare by. The tolerances are in posterior sds.
OPTIMISED = {"svi": 0.3, "minibatch": 0.6, "msng": 0.6, "starts": 0.6}


def kept_draws(path):
    """Return the finished blocks of a file's sampling loop, and their thinning."""
    tensors, metadata = storage.read(path)
    if "sampling 1" not in metadata["loops"]:
        return None, 1
    packed, count = metadata["loops"]["sampling 1"]
    own = [tensors[f"sampling 1/{at}"] for at in range(count)]
    run = states.unpack(dict(packed["dict"])["run"], own, torch.device("cpu"))
    return np.concatenate(run["kept"], 1) if run["kept"] else None, run["thin"]


def finished(stored, run, path):
    """Resume a copy of a stored file, and check that its draws are the first of the result."""
    shutil.copy(stored, path)
    found = run(seed=0, checkpoint=path)
    assert storage.read(path)[1]["facts"]["edition"] == migrations.EDITION
    assert_same(run(seed=0, checkpoint=path), found)
    (before, thin), (after, longer) = kept_draws(stored), kept_draws(path)
    if before is not None:
        while thin < longer:  # A run that doubles keeps every other draw of its second half.
            before, thin = before[:, after.shape[1] + 1 - 2 * (after.shape[1] // 4) :: 2], 2 * thin
        assert np.array_equal(after[:, : before.shape[1]], before)
    return found


@pytest.mark.slow("torch|coarsened|minibatch|svi|structure|compositions|msng|starts|stages")
@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_near_its_end_keeps_its_draws(name, tmp_path):
    found = finished(STORED / name, RUNS[name], tmp_path / "run")
    assert all(value.isfinite().any() for value in found.values() if value.numel())


@pytest.mark.slow("^(?!.*/(nuts|sparse|quantify|crowd)$)")
@pytest.mark.parametrize("file", EARLY)
def test_an_early_checkpoint_ends_in_the_posterior_of_its_model(file, tmp_path):
    edition, name = file.split("/")
    found = finished(STORED / file, LONGER[name], tmp_path / "run")
    model = FIRST_MODELS.get(name.removesuffix("-warming"), {}) if edition == "edition-1" else {}
    if name in ("compiled", "svi", "minibatch"):  # A loss without an eta had that of 1.
        model = {"eta": 1}
    if name == "deconvolve-torch":  # Its few draws are kept, and another sampler adds to them.
        expected = LONGER[name](seed=1)
        assert found.keys() == expected.keys()
        spread = expected["denoised_sd"].mean()
        assert (found["denoised"] - expected["denoised"]).abs().mean() < spread
        return None
    if name in ("crowd", "binned", "pca", "stages", "deconvolve-svi"):
        # These draw the same numbers as an unbroken run, or none.
        expected = LONGER[name](seed=0, **model)
        for own in (found, expected):
            own.pop("path", None)  # Its counts of iterations hang on the processor's rounding.
        return assert_same(found, expected, tolerance=1e-4)
    if name == "verdicts":  # Its skewed shares need a long reference.
        model = model | {"draws": 5000}
    expected = LONGER[name](seed=1, **model)
    assert found.keys() == expected.keys()
    for variable in found.keys() - {"z"}:
        drawn, other = found[variable].double(), expected[variable].double()
        if name in OPTIMISED:
            sd = other.std((0, 1))
            for moment in (torch.mean, torch.std):
                gap = moment(drawn, (0, 1)) - moment(other, (0, 1))
                assert (gap.abs() < OPTIMISED[name] * sd).all()
        elif name == "verdicts":  # A rare class's share is too skewed for its sd to be known well.
            assert_same_distribution(drawn.sqrt(), other.sqrt())
        else:
            assert_same_distribution(drawn, other)


@pytest.mark.parametrize(
    ("name", "change", "said"),
    [
        ("deconvolve", {"order_effect": True}, "order_effect=False, not True"),
        ("deconvolve", {"transform": "log"}, "transform='none', not 'log'"),
        ("deconvolve", {"covariates": np.arange(60)[:, None] % 2}, "other covariates"),
        ("crowd", {"prior": (4, 1)}, "other priors"),
        ("msng", {"starts": 3}, "starts=1, not 3"),
    ],
)
def test_an_argument_that_an_old_run_did_not_have_is_refused(name, change, said, tmp_path):
    shutil.copy(STORED / name, tmp_path / "run")
    with pytest.raises(torchgb.InputError, match=said):
        RUNS[name](seed=0, checkpoint=tmp_path / "run", **change)
    assert (tmp_path / "run").read_bytes() == (STORED / name).read_bytes()


def test_a_checkpoint_of_a_later_version_is_refused(tmp_path):
    tensors, metadata = storage.read(STORED / "crowd")
    metadata["facts"]["edition"] = migrations.EDITION + 1
    storage.write(tmp_path / "run", tensors, metadata, overwrite=False)
    with pytest.raises(torchgb.InputError, match="Upgrade torchgb"):
        RUNS["crowd"](seed=0, checkpoint=tmp_path / "run")


def test_a_releases_run_goes_on_with_a_table_that_is_now_asked_about(tmp_path, monkeypatch):
    path, options = tmp_path / "run", {"eta": 1, "draws": 50, "max_thin": 1, "seed": 0}
    with monkeypatch.context() as release:
        release.setattr(migrations, "EDITION", 4)
        release.setattr("torchgb.methods.quantification.api.refuse_planned", lambda _: None)
        expected = torchgb.quantify(*FLAGGED, checkpoint=path, **options)
    found = torchgb.quantify(*FLAGGED, checkpoint=path, **options)
    torch.testing.assert_close(found.draws, expected.draws)
