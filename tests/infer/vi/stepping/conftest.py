import pyro
import pytest
import torch


@pytest.fixture(autouse=True)
def _own_store_in_float64():
    torch.set_default_dtype(torch.float64)
    with pyro.get_param_store().scope():
        yield
    torch.set_default_dtype(torch.float32)
