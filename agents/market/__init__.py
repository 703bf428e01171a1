"""The market operator, and the schemes by which it clears."""
