"""What a party exchanges with its own clock, meters and switches."""
