"""What an aggregator can do to tell its parent less. These simulate the mechanisms."""
