"""A function as torch's own operations: what a trace sees, its guards, and torch's compiler."""

import shutil

import pyro
import pytest
import torch
from torch.testing import assert_close

from torchgb.compiler import Mismatch, Step, Unsupported, torch_graph
from torchgb.compiler.targets.torch_graph.replay import Replay
from torchgb.compiler.targets.torch_graph.tracing import Trace
from torchgb.core.placement import CPU

X = torch.linspace(-1, 2, 12, dtype=torch.float64).view(3, 4)
MASK = X > 0


def written(x):
    total = torch.tensor(0.0, dtype=x.dtype)
    total += x.sum()
    y = x.clone().t_().unsqueeze_(0)
    y[0, 1] *= total
    y[y > 1] = 0.5
    return y, total


FUNCTIONS = {
    "writes": written,
    "masks": lambda x: (
        x[MASK],
        x.masked_select(MASK[0]),
        x[:, MASK[1]].index_put((MASK[:, 0],), x[0, 0]),
    ),
    "lists": lambda x: (torch.tensor([x[0, 0], 2.0]), *x.unbind(1), *x.max(0)),
    "a branch": lambda x: (x if x.sum() > 0 else -x, x[x > 0]),
    "a number": lambda x: (x * x[0, 0].item(),),
    "a factor": lambda x: (torch.linalg.cholesky(x @ x.T + torch.eye(3)),),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_graph_gives_the_functions_results_at_other_inputs(name):
    graph = torch_graph(FUNCTIONS[name], (X,))
    for x in (X + 0.01, -X.flip(0), X):
        assert_close(graph(x), FUNCTIONS[name](x))


def test_what_a_graph_would_freeze_is_refused():
    scales = iter(range(1, 9))
    with pytest.raises(Mismatch):
        torch_graph(lambda x: (x * next(scales),), (X,))
    with pytest.raises(Unsupported, match="numpy"):
        torch_graph(lambda x: (torch.from_numpy(x.numpy() ** 2),), (X,))
    with pytest.raises(Unsupported, match="draws"):
        torch_graph(lambda x: (x + torch.randn(()),), (X,))


@pytest.mark.parametrize("fusable", [False, True])
def test_a_step_whose_guard_fails_has_no_effect(fusable):
    def step():
        count.add_(1)
        return [count.mul_(2) if count < 10 else count]

    count = torch.zeros(())
    replay = Replay(Trace(step), CPU, fusable=fusable)
    seen = [(float(replay() and count), bool(replay.holds)) for _ in range(5)]
    assert seen == [(2, True), (6, True), (14, True), (14, False), (14, False)]


@pytest.mark.parametrize(
    "dtype", [torch.float32, torch.int64, torch.int32, torch.uint8, torch.bool]
)
def test_native_steps_read_every_type_where_it_lies(dtype):
    table, rows, total = torch.zeros(40, 2, dtype=dtype), torch.arange(3), torch.zeros(())
    column = table[:, 1]
    step = Step(
        lambda: total.add_(column[rows].sum() + 10 * column.sum()).double()[None], CPU, [rows]
    )
    step.expect(1)
    table[:4, 1] = 1
    found = step.run(
        torch.zeros(2).double().numpy(), [torch.tensor([[0, 1, 9], [7, 8, 9]]).numpy()]
    )
    assert step.form == "native" and found[:, 0].tolist() == [42, 82] and total == 82


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="torch's compiler needs one for C++")
@pytest.mark.parametrize("name", ["intercepts", "varying_intercepts"])
def test_torchs_compiler_takes_a_step_and_a_density_whole(name):
    from scripts.studies.whole_graphs import CHECKS

    with pyro.get_param_store().scope():
        assert CHECKS[name]() < 1e-5
