"""Masks and noise, by which an aggregator tells its parent less."""
