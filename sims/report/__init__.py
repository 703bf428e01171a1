"""The HTML report and its figures, drawn from stored results alone."""
