"""The guesses. They are made from a `View`, and can import nothing that holds private data."""
