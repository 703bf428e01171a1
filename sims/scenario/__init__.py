"""The scenario format: schema, loading and checks."""
