"""Who decides. Internal: the public API is the top-level package."""
