"""A time loop, and its backward pass, in generated C++."""
