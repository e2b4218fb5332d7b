"""A compiler for torch functions of static shapes. It knows no model.

`compile_function` is the way in, and `function.py` takes a function through the passes:

- `record` runs it, and turns each operation into `graph` nodes by the table in `rules`.
- `simplify` drops what is unused, and merges what is computed twice.
- One of the `targets` runs the graph, and `agreement` holds that to the function itself.

A `Rehearsal` tells whether an earlier recording serves, and its `recipe` gives it the new data.
`Step` and `torch_graph` trace a function as torch's own operations, for any device.

Native arithmetic is in float64, and booleans and whole numbers are held as such too.
"""

from typing import TYPE_CHECKING

from torchgb.core.lazy import exporter

if TYPE_CHECKING:
    from torchgb.compiler.function import Function, compile_function
    from torchgb.compiler.graph import Mismatch, Unsupported, unsupported_if_failing
    from torchgb.compiler.loops import loop
    from torchgb.compiler.rehearsal import Rehearsal
    from torchgb.compiler.step import Step, live_graph
    from torchgb.compiler.targets.native.driver import call
    from torchgb.compiler.targets.torch_graph.replay import torch_graph
    from torchgb.compiler.targets.torch_graph.tracing import undone

__all__ = [
    "Function",
    "Mismatch",
    "Rehearsal",
    "Step",
    "Unsupported",
    "call",
    "compile_function",
    "live_graph",
    "loop",
    "torch_graph",
    "undone",
    "unsupported_if_failing",
]

__getattr__ = exporter(
    __name__,
    dict.fromkeys(["Function", "compile_function"], "function")
    | dict.fromkeys(["Mismatch", "Unsupported", "unsupported_if_failing"], "graph")
    | {"Step": "step", "live_graph": "step", "loop": "loops", "call": "targets.native.driver"}
    | {"Rehearsal": "rehearsal"}
    | {"torch_graph": "targets.torch_graph.replay", "undone": "targets.torch_graph.tracing"},
)
