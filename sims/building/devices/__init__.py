"""Fleets and appliances, from a scenario's keys."""
