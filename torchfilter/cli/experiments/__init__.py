"""The kinds of experiment. Each module has a `Config` and a `run`."""
