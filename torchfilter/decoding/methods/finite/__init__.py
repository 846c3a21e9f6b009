"""A hidden Markov model whose states and transitions come from the animal's own paths."""
