"""The hierarchy of aggregators: its messages, and the rounds of offer and order."""
