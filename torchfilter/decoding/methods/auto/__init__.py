"""Whichever of the other methods, or whichever blend of them, decodes held-out bins best."""
