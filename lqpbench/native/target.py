"""What the kernels are compiled for."""

from contextlib import suppress
from typing import NamedTuple

from llvmlite import binding

# How many members lie side by side in one vector. The compiling process sets it.
LANES = 1
# Whether the registers hold 32 lines of 64 bytes. It sets this too.
MANY_REGISTERS = False

_X86_64_V3 = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")


class Processor(NamedTuple):
    """In LLVM's words."""

    triple: str
    name: str
    features: str

    def machine(self) -> binding.TargetMachine:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        target = binding.Target.from_triple(self.triple)
        return target.create_target_machine(cpu=self.name, features=self.features, opt=2, jit=True)


def this_processor() -> Processor:
    features = ""
    # On some systems LLVM knows a processor only by its name.
    with suppress(RuntimeError):
        features = binding.get_host_cpu_features().flatten()
    return Processor(binding.get_process_triple(), binding.get_host_cpu_name(), features)


def portable_processor() -> Processor:
    """What most processors of this one's family can run, this one included."""
    host = this_processor()
    has_v3 = {f"+{name}" for name in _X86_64_V3} <= set(host.features.split(","))
    return Processor(host.triple, "x86-64-v3" if has_v3 else "generic", "")
