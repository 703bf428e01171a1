"""What a DSO can do beside a market: set a tariff, give out envelopes, and dim devices."""
