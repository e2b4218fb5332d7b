import gc
import os
import re
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

if "PYTEST_XDIST_WORKER" in os.environ:  # The workers already fill the cores.
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    torch.set_num_threads(1)
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")  # Triton reads it on import.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def is_slow(item):
    mark = item.get_closest_marker("slow")
    return mark is not None and (not mark.args or re.search(mark.args[0], item.callspec.id))


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        for item in filter(is_slow, items):
            item.add_marker(pytest.mark.skip(reason="slow; run with --slow"))
    gc.freeze()  # Or each full collection walks all of torch's objects again.


@pytest.fixture(scope="session")
def data_dir():
    """Real data, which the project may not redistribute."""
    folder = Path(os.environ.get("TORCHGB_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("real data not found; set TORCHGB_DATA to their folder")
    return folder


@pytest.fixture
def cuda():
    if not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return torch.device("cuda")
