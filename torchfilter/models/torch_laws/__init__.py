"""Parts that follow torch's distributions, and those laws in the form that a time loop needs."""
