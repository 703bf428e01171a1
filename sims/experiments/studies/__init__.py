"""One stage of the day alone, by the same agents."""
