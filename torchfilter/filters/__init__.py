"""The base class, the one time loop, and a file for each filter."""
