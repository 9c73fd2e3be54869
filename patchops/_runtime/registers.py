"""The vector registers of the processor that Numba compiles for, which size the kernels' blocks.

A block of sums that spills to memory runs at under half the speed. The sizes for NEON and SSE come from
counting registers, and have not been timed.
"""

from typing import NamedTuple

from llvmlite import binding
from numba.core import codegen, config

_PROBE = """
define <16 x float> @probe(<16 x float> %a) {
  %sum = fadd <16 x float> %a, %a
  ret <16 x float> %sum
}
"""


class Registers(NamedTuple):
    """How many there are, and the float32 values in each."""

    number: int
    width: int


AVX512 = Registers(32, 16)
AVX2 = Registers(16, 8)
NEON = Registers(32, 4)
SSE = Registers(16, 4)


def target_registers() -> Registers:
    """Return the registers of Numba's target, which NUMBA_CPU_NAME and NUMBA_CPU_FEATURES can set."""
    triple = binding.get_process_triple()
    if not triple.startswith("x86_64"):
        return NEON if triple.startswith(("aarch64", "arm64")) else SSE
    codegen.initialize_llvm()
    name, features = config.CPU_NAME, config.CPU_FEATURES
    machine = binding.Target.from_triple(triple).create_target_machine(
        cpu=binding.get_host_cpu_name() if name is None else name,
        features=codegen.get_host_cpu_features() if features is None else features,
    )
    # A name implies features, and features imply each other, so see what LLVM makes of them.
    code = machine.emit_assembly(binding.parse_assembly(_PROBE, binding.create_context()))
    return AVX512 if "zmm" in code else AVX2 if "ymm" in code else SSE


REGISTERS = target_registers()
