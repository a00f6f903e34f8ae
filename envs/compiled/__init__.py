"""What compiled code is built from: cached kernels and SIMD vectors."""
