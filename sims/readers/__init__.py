"""Readers of the files that users bring: tables, series, fleets and grids."""
