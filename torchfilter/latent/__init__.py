"""`LatentDynamics`: a filter as a layer of a network."""
