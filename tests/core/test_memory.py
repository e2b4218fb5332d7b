"""Work that is too large is refused before it is begun, with the memory that it would need."""

import numpy as np
import pandas as pd
import pytest

import torchgb
from tests import runs
from torchgb.core import memory

IDS = np.arange(40_000)
TOO_LARGE = {
    "ids for classes": lambda: torchgb.quantify(IDS * 2),
    "classes": lambda: torchgb.quantify(IDS % 310, IDS % 310, IDS % 310),
    "populations": lambda: torchgb.quantify(IDS % 34, by=IDS % 6500),
    "prevalence draws": lambda: runs.quantify(draws=10**8),
    "posterior draws": lambda: runs.regression(draws=10**9),
    "sequential draws": lambda: runs.sequence().fit(runs.Y, draws=10**9),
    "composition draws": lambda: runs.compositions(draws=10**8),
    "loadings": lambda: torchgb.pca(runs.TABLE, draws=10**8),
    "mixture draws": lambda: runs.deconvolve(draws=10**8),
    "ids for votes": lambda: torchgb.aggregate_labels(
        pd.DataFrame({"task": IDS, "worker": IDS % 1000, "label": IDS % 300})
    ),
    "ids for types": lambda: torchgb.BinnedClassifier().fit(np.ones((len(IDS), 2)), IDS),
}


@pytest.mark.filterwarnings("ignore:The number of unique classes")
@pytest.mark.parametrize("name", TOO_LARGE)
def test_past_the_limits_of_16_gib_comes_a_refusal(name, monkeypatch):
    monkeypatch.setattr(memory, "limit", lambda: 2**34)
    with pytest.raises(
        torchgb.InputError, match=r"need about [\d,.]+ GiB of memory.*use 16.0\. \w"
    ):
        TOO_LARGE[name]()


def test_a_jobs_limit_is_read_from_its_group_and_those_above(tmp_path):
    files = {"jobs/7/memory.max": "max", "jobs/memory.max": "4096\n", "other/memory.max": "1"}
    for name, content in (files | {"memory/memory.limit_in_bytes": "512"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert memory.group_limits("0::/jobs/7\n", tmp_path) == [4096]
    assert memory.group_limits("3:cpu,cpuacct:/other\n2:memory:/box/a\n", tmp_path) == [512]
