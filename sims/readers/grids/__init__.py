"""Readers of grid files. None runs code from a file."""
