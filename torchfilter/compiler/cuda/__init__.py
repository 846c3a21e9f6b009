"""The time loop on a GPU: one Triton kernel, or blocks of steps replayed as CUDA graphs."""
