"""The ways to take a chunk of steps. `engine.paths` chooses among them."""
