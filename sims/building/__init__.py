"""From a scenario to a system: grids, trees, fleets, draws, and each agent's own slice."""
