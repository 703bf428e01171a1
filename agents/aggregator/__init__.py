"""The aggregator, and how it bids its devices in each PTU."""
