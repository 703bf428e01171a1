"""FSPs and their resources, from a scenario's keys."""
