import pytest
import torch

from torchgb.infer.density.evaluation.older_torch import ScalarIndices

ONE, TABLE = torch.tensor(1), torch.arange(120).view(2, 3, 4, 5)


@pytest.mark.parametrize(
    "index",
    [
        ONE,
        (ONE, -ONE),
        (0, None, slice(1, 3), ONE),
        (..., ONE, None, 2),
        (ONE, slice(None), torch.tensor([3, 0])),
        (ONE, TABLE[0, :, :, 0] > 30),
    ],
)
def test_a_scalar_index_picks_what_it_does_in_torch(index):
    with ScalarIndices():
        found = TABLE[index]
    assert torch.equal(found, TABLE[index])
