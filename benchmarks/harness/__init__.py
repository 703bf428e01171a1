"""What the benchmarks share: measuring, and the scripts that a user would write instead."""
