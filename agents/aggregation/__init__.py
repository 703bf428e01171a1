"""Offers and orders in the hierarchy, as DSOs, aggregators and FSPs all make them."""
