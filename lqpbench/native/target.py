"""What the kernels are compiled for."""

from llvmlite import binding

# How many members lie side by side in one vector. The compiling process sets it.
LANES = 1


def host_machine() -> tuple[binding.TargetMachine, str]:
    """LLVM's model of this processor, and its description."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, cpu = binding.get_process_triple(), binding.get_host_cpu_name()
    features = binding.get_host_cpu_features().flatten()
    target = binding.Target.from_triple(triple)
    machine = target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)
    return machine, f"{triple} {cpu} {features}"
