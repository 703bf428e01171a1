"""Who pays whom, and what the system spends."""
