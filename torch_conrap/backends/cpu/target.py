"""What the processor that Numba compiles for can do."""

from numba.core.registry import cpu_target

# The system, the processor and its features. Machines that share a home folder must not share kernels.
IDENTITY = cpu_target.target_context.codegen().magic_tuple()
_FEATURES = IDENTITY[-1].split(",")

HAS_AVX2, HAS_AVX512 = "+avx2" in _FEATURES, "+avx512vl" in _FEATURES
VECTOR_BYTES = 64 if HAS_AVX512 else 32
