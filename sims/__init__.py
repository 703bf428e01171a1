"""The world that the agents live in. Internal: the public API is the top-level package."""
