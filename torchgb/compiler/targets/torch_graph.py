"""Record a function as a flat graph of torch operations, and trim it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgb.compiler.record import Escapes
from torchgb.core.tensors import Tensors


def torch_graph(function: Callable[..., Tensors], inputs: Tensors) -> Callable[..., Tensors]:
    """Return `function` as a graph for inputs of these shapes. All else that it reads is frozen."""
    from torch.fx.experimental.proxy_tensor import make_fx

    with Escapes(lambda _: True) as escapes:
        function(*inputs)
    if escapes.reason:
        raise ValueError(escapes.reason)
    module = make_fx(lambda *tensors: function(*tensors))(*(t.detach() for t in inputs))
    nodes = list(module.graph.nodes)
    if not any(
        hasattr(node.target, "_schema") and node.target._schema.is_mutable for node in nodes
    ):
        _fold_constants(module, nodes)
    _drop_identities(nodes)
    module.graph.eliminate_dead_code()
    module.recompile()

    def replay(*tensors: Tensor) -> Tensors:
        with torch.inference_mode():
            outputs = module.forward(*tensors)
        return tuple(output.clone() for output in outputs)

    return replay


def _fold_constants(module: Any, nodes: list) -> None:
    """Compute once what depends on the data alone."""
    known = {n: getattr(module, n.target).detach() for n in nodes if n.op == "get_attr"}
    for node in nodes:
        if node.op == "call_function" and all(source in known for source in node.all_input_nodes):
            args, kwargs = torch.fx.node.map_arg((node.args, node.kwargs), known.__getitem__)
            known[node] = node.target(*args, **kwargs)
    for node, value in known.items():
        if isinstance(value, Tensor) and any(user not in known for user in node.users):
            module.register_buffer(f"known_{node.name}", value)
            node.op, node.target, node.args, node.kwargs = "get_attr", f"known_{node.name}", (), {}


def _drop_identities(nodes: list) -> None:
    """Skip the views that keep a tensor's shape. vmap and autograd leave many."""
    aten = torch.ops.aten
    views = {
        op.default for op in (aten.detach, aten.alias, aten.view, aten._unsafe_view, aten.expand)
    }
    for node in nodes:
        if node.target in views:
            before, after = (getattr(n, "meta", {}).get("val") for n in (node.args[0], node))
            if before is not None and after is not None and before.shape == after.shape:
                node.replace_all_uses_with(node.args[0])
