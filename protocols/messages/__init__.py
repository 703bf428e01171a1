"""The message types, by the exchange that they belong to."""
