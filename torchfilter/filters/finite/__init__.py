"""Filters on a finite set of states: those of a Markov chain, or the points of a grid."""
