"""The scheme `ideal`: one planner who knows every grid and device, and the true future."""
