"""The ensemble Kalman and flow filters, whose particles are moved and have no weights."""
