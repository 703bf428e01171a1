"""Sparse problems, and the solvers behind them."""
