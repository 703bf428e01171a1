"""Prosumers, and how their appliances are rescheduled."""
