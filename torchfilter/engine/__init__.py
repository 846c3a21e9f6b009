"""Runs any filter, and knows no particular one."""
