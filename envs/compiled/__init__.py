"""What compiled code is built from: cached kernels and SIMD vectors."""

from feedergym.envs.compiled import first_run

first_run.listen()
