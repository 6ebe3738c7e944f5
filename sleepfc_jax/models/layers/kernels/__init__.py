"""C++ kernels for the CPU. They are optional: each has a slower equivalent in plain JAX."""
