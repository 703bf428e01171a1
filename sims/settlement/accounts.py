"""The ledger's accounts for those who are not simulated as agents."""

WHOLESALE = "wholesale market"
LOADS = "transmission loads"
OWNERS = "device owners"
OUTSIDE_ACCOUNTS = (WHOLESALE, LOADS, OWNERS)
