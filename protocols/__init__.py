"""What is said, and in what order. Internal: the public API is the top-level package."""
