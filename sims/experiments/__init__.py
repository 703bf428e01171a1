"""What users call: one run, the studies, comparisons, sweeps, the audit and `inspect`."""
