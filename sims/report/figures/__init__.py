"""The figures, by subject. `catalogue.py` puts them in order."""
