"""The decoder of spikes that were not sorted."""
