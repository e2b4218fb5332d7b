"""Optimise a helper only as part of the function that calls it.

Numba optimises each function and makes machine code of it. It then copies the function into its
callers and does both again, at every level of a tree of calls. For a helper that Python never
calls, all but the last of those rounds is wasted, and in a deep tree they take most of the time.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class LinkOnly(Compiler):
    """Numba's usual pipeline, ending in code that can be linked but not run."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Unoptimised(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _Unoptimised(JITCodeLibrary):
    _final_module: llvm.ModuleRef

    def _optimize_final_module(self) -> None:
        """Set the code aside for the callers, and keep only the variables that Numba fills in."""
        code = self._shared_module = self._final_module
        for function in code.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"  # Several callers may bring it along.
        variables = [str(v) for v in code.global_variables if "NumbaEnv" in v.name]
        self._final_module = llvm.parse_assembly("\n".join(variables))
        self._final_module.triple, self._final_module.data_layout = code.triple, code.data_layout
