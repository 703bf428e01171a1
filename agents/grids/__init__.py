"""Grid data and power flows."""
