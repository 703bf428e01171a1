"""What a run leaves: tables, a summary, and the folder that holds them."""
