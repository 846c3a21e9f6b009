"""Pure tensor functions: no modules and no state."""
