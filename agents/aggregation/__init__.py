"""How an aggregator sums its devices into offers and splits orders among them."""
