"""The day-ahead and real-time exchange between a DSO and its prosumers."""
