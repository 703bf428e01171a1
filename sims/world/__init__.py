"""The simulated world: draws, the plant and the scheduler."""
