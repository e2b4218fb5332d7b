import warnings

import pandas as pd
import pytest

import torchgb


@pytest.fixture(autouse=True)
def _caveats_are_read_from_the_fit():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchgb.FitWarning)
        yield


@pytest.fixture(scope="session")
def autopsy(data_dir):
    return [pd.read_csv(data_dir / "autopsy" / f"{name}.csv") for name in ("unlabeled", "labeled")]
