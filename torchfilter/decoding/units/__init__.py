"""The columns of a recording: finding them, standardising them, and noticing when they change."""
