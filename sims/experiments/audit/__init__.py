"""What each party was told, and what it can work out from that."""
