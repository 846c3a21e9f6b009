"""Initial laws, signals, observations, tuning curves and simulation. Knows no filter."""
