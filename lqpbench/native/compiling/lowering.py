"""Lowering kernels to LLVM with numba, as its ahead-of-time compiler does.

Run by `python -m` with the arguments `PART PARTS LANES TRIPLE PROCESSOR FEATURES ENTRY...`, it
prints one part, sealed.
"""

import gc
import os
import sys
from importlib import import_module
from typing import Any

from llvmlite import binding, ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Flags, compile_extra
from numba.core.compiler_lock import global_compiler_lock
from numba.core.cpu import FastMathOptions
from numba.core.registry import cpu_target

from lqpbench.native import target
from lqpbench.native.compiling.parts import Part
from lqpbench.native.language import DECLARED, Declaration, StructType

# fastmath=True would also assume that there is no NaN or infinity.
_SAFE_FASTMATH = {"reassoc", "contract", "nsz", "arcp"}


class _Collected(JITCodeLibrary):
    """Links functions into one module, and leaves optimising it to `_emit`."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None: ...

    def _finalize_final_module(self) -> None: ...


def _lower_part(part: int, parts: int, processor: target.Processor, entries: list[str]) -> Part:
    target.MANY_REGISTERS = "+avx512f" in processor.features.split(",")
    for entry in entries:
        import_module(entry.rpartition(".")[0])
    with global_compiler_lock:
        library = _Collected(cpu_target.target_context.codegen(), "lqpbench")
        # Each part has its own copy of the primitives, so that they can be inlined.
        own = [each for each in DECLARED if not each.primitive][part::parts]
        for declaration in [each for each in DECLARED if each.primitive] + own:
            _lower(library, declaration)
        library.finalize()
    return _emit(
        library._final_module, {declaration.symbol for declaration in own}, processor.machine()
    )


def _emit(module: Any, exported: set[str], machine: binding.TargetMachine) -> Part:
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name not in exported:
            value.linkage = "internal"
    options = binding.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = True
    # Rows are short, so longer loop bodies would leave more to the scalar remainder.
    options.loop_interleaving = options.loop_unrolling = False
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    outside = (
        each.name for each in (*module.functions, *module.global_variables) if each.is_declaration
    )
    needs = [name for name in outside if not name.startswith("llvm.")]
    return Part(machine.emit_object(module), sorted(exported), needs)


def _lower(library: _Collected, declaration: Declaration) -> None:
    flags: Any = Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.no_rewrites = flags.forceinline = True
    flags.error_model = "numpy"
    flags.fastmath = FastMathOptions(False if declaration.strict else _SAFE_FASTMATH)
    context, signature = cpu_target.target_context, declaration.signature
    lowered = compile_extra(
        cpu_target.typing_context,
        context,
        declaration.function,
        signature.args,
        signature.return_type,
        flags,
        locals={},
        library=library,
    )
    library.add_ir_module(_as_c_function(library, context, lowered.fndesc, declaration))


def _as_c_function(library: Any, context: Any, lowered: Any, declaration: Declaration) -> ir.Module:
    """Wrap numba's calling convention. Kernels raise nothing, so its status is dropped."""
    arguments, result = declaration.signature.args, declaration.signature.return_type
    module = library.create_ir_module(declaration.symbol)
    shape = ir.FunctionType(context.get_value_type(result), map(context.get_value_type, arguments))
    wrapper = ir.Function(module, shape, declaration.symbol)
    for parameter, kind in zip(wrapper.args, arguments, strict=True):
        if isinstance(kind, StructType) or (declaration.primitive and parameter.type.is_pointer):
            parameter.add_attribute("noalias")
    if not declaration.primitive:
        wrapper.attributes.add("noinline")
    builder = ir.IRBuilder(wrapper.append_basic_block())
    callee = context.declare_function(module, lowered)
    builder.ret(
        context.call_conv.call_function(builder, callee, result, arguments, wrapper.args)[1]
    )
    return module


if __name__ == "__main__":
    gc.disable()
    part, parts, target.LANES = map(int, sys.argv[1:4])
    lowered = _lower_part(part, parts, target.Processor(*sys.argv[4:7]), sys.argv[7:])
    # Not `sys.stdout`, which a start-up script may have replaced.
    with open(1, "wb") as output:
        output.write(lowered.sealed())
    os._exit(0)  # Freeing the compiler's objects one by one would take a second.
