"""The operators' optimisation models."""
