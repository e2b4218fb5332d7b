"""Make a trace into a module: drop what nothing needs, and compute once what cannot change."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, fx

from torchgb.compiler.targets.torch_graph.tracing import Trace, guard

aten = torch.ops.aten
_INDEXING = (aten.index.Tensor, aten.index_put.default, aten.index_put_.default)
_MOST_HELD = 4096  # Entries of a plain fill. A larger one is quicker made than read.


class Flat(NamedTuple):
    """`module(*inputs)` returns a tuple."""

    module: fx.GraphModule
    inputs: list[Tensor]
    devices: set[torch.device]  # Where it computes.
    kernels: int
    traffic: int  # The bytes that those read and write.

    @property
    def seconds(self) -> float:
        """About how long a call takes, by its counts."""
        kernel, byte = (
            (2e-6, 5e-13) if any(x.type == "cuda" for x in self.devices) else (4e-6, 1e-10)
        )
        return kernel * (1 + self.kernels) + byte * self.traffic


def flatten(trace: Trace, fixed: Callable[[Tensor], bool], flag: Tensor | None = None) -> Flat:
    """Return a trace as a module. If a guard fails, it changes none of the tensors outside.

    Args:
        trace: The trace.
        fixed: Whether a tensor from outside will stay as it is.
        flag: Without one, a guard that fails raises `Strayed`. With one, it clears this boolean,
            and while that is clear the module has no effect. Then the host reads no tensor.
    """
    nodes, builder = _needed(trace.graph), _Builder(flag)
    changed = {owner for node in nodes for owner in node.meta.get("writes", ())}
    for node in nodes:
        if node.op == "placeholder":
            if node not in changed and (node.meta["constant"] or fixed(node.meta["tensor"])):
                builder.known[node] = node.meta["tensor"].detach()
        elif node.op == "call_function" and not (node.meta.get("draws") or node.meta.get("writes")):
            owners = {own.meta.get("owner") for own in (node, *_parts(node))}
            if not owners & changed and all(x in builder.known for x in node.all_input_nodes):
                args, kwargs = fx.node.map_arg((node.args, node.kwargs), builder.known.__getitem__)
                builder.known[node] = node.target(*args, **kwargs)
    nodes = [node for node in nodes if node not in builder.known]
    guards = [at for at, node in enumerate(nodes) if node.target is guard]
    early = nodes[: guards[-1] if flag is None else None] if guards else []
    builder.build(nodes, {owner for node in early for owner in node.meta.get("writes", ())})
    work = [node for node in nodes if node.meta.get("bytes")]
    module = fx.GraphModule(torch.nn.Module(), builder.graph)
    devices = {node.meta["device"] for node in work}
    return Flat(module, builder.inputs, devices, len(work), sum(n.meta["bytes"] for n in work))


def _parts(node: fx.Node) -> list[fx.Node]:
    """Return the nodes of an operation's results, if it has several."""
    return [] if "owner" in node.meta else list(node.users)


def _needed(graph: fx.Graph) -> list[fx.Node]:
    """Unused draws stay, so that the random stream moves as it does under the function."""
    needed: set[fx.Node] = set()
    for node in reversed(graph.nodes):
        effect = node.meta.get("writes") or node.meta.get("draws") or node.target is guard
        if effect or node.op == "output" or node in needed:
            needed.update([node, *node.all_input_nodes])
    return [node for node in graph.nodes if node in needed]


class _Builder:
    def __init__(self, flag: Tensor | None) -> None:
        self.graph, self.inputs, self.known = fx.Graph(), list[Tensor](), dict[fx.Node, Tensor]()
        self._flag, self._copies = flag, dict[fx.Node, fx.Node]()
        self._last: fx.Node | None = None  # Of the placeholders.

    def build(self, nodes: list[fx.Node], protected: set[fx.Node]) -> None:
        """A protected input is changed in a copy, which goes back once all guards have held."""
        call, truths, targets = self.graph.call_function, [], {}
        for node in nodes[:-1]:
            if node.op == "placeholder":
                self._copies[node] = self._input(node.meta["tensor"])
                if node in protected:
                    targets[node] = self._copies[node]
                    self._copies[node] = call(aten.clone.default, (targets[node],))
            elif node.target is guard and self._flag is not None:
                truths.append(self._copy(node.all_input_nodes[0]))
            else:
                sources = {x: self._copy(x, node) for x in node.all_input_nodes}
                self._copies[node] = self.graph.node_copy(node, sources.__getitem__)
                self._copies[node].meta = {}
        results = fx.node.map_arg(nodes[-1].args[0], self._copy)
        if truths and self._flag is not None:
            flag = self._input(self._flag)
            holds = call(aten.all.default, (call(aten.stack.default, ([flag, *truths],)),))
            call(aten.copy_.default, (flag, holds))
        for node, target in targets.items():
            new = self._copies[node]
            call(
                aten.copy_.default,
                (target, call(aten.where.self, (holds, new, target)) if truths else new),
            )
        self.graph.output(results)

    def _copy(self, node: fx.Node, user: fx.Node | None = None) -> fx.Node:
        if user and user.target in _INDEXING and node in self.known and node in user.args[1]:
            return self._input(self.known[node].to(user.meta["device"]))  # And not at each use.
        if node not in self._copies:
            value = self.known[node]
            fill = node.op == "call_function" and not node.all_input_nodes
            remade = fill and value.numel() > _MOST_HELD
            self._copies[node] = self.graph.node_copy(node) if remade else self._input(value)
            self._copies[node].meta = {}
        return self._copies[node]

    def _input(self, tensor: Tensor) -> fx.Node:
        with (
            self.graph.inserting_after(self._last) if self._last else self.graph.inserting_before()
        ):
            self._last = self.graph.placeholder(f"input{len(self.inputs)}")
        self.inputs.append(tensor.detach())
        return self._last
