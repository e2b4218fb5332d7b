"""Turn a module of LLVM IR into machine code for this processor."""

import ctypes
import functools
import re

import llvmlite.binding as llvm

from torchgb.compiler.graph import SCIPY, Unsupported


class Machine:
    """The function of a module from `emit`. It lives as long as this does."""

    def __init__(self, text: str, optimise: bool) -> None:
        from numba.core.compiler_lock import global_compiler_lock  # LLVM is shared with Numba.

        with global_compiler_lock:
            for name in re.findall(r"^declare \w+ @torchgb_(\w+)", text, re.MULTILINE):
                llvm.add_symbol(f"torchgb_{name}", _address(name))
            target = _target(2 if optimise else 0)
            module = llvm.parse_assembly(text)
            module.triple, module.data_layout = target.triple, str(target.target_data)
            module.verify()
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            options = llvm.create_pipeline_tuning_options(speed_level=0)
            passes.run(module, llvm.create_pass_builder(target, options))
            self._engine = llvm.create_mcjit_compiler(module, target)
            self._engine.finalize_object()
            #: The address of `once`, for other compiled code to call.
            self.once = self._engine.get_function_address("once")


def register_width() -> int:
    """Return the entries of float64 that are taken for one vector."""
    return 8 if "+avx512f" in _features() else 4


@functools.cache
def _features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


def _target(level: int) -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=_features(),
        opt=level,
        codemodel="jitdefault",
        jit=True,
    )


@functools.cache
def _address(name: str) -> int:
    if name not in SCIPY:
        from torchgb.compiler.targets.native.routines import ROUTINES

        return ROUTINES[name]().address
    from scipy.special import cython_special

    # A function that takes several types is there once for each, under a numbered name.
    python = ctypes.pythonapi
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", python))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    for symbol, capsule in cython_special.__pyx_capi__.items():
        named = re.fullmatch(rf"(__pyx_fuse_[\d_]+)?{name}", symbol)
        if named and re.fullmatch(rb"double \((double, )+int \w+\)", label(capsule)):
            return pointer(("PyCapsule_GetPointer", python))(capsule, label(capsule))
    raise Unsupported(f"this SciPy does not export {name}")
