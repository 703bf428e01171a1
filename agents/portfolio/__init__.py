"""An FSP's multi-energy portfolio: its resources, schedule, dispatch and scores (Gusain et al.)."""
