"""Fleets of devices: true dynamics, and the envelope that they are planned on."""
