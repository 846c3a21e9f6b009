"""Turns "repeat this step" into fast code. It knows no filter and no model."""
