"""Reading and binning spike data. Knows no model."""

from torchfilter.recordings.files import read_recording
from torchfilter.recordings.recording import Recording
from torchfilter.recordings.synthetic import simulate_place_cells

__all__ = ["Recording", "read_recording", "simulate_place_cells"]
