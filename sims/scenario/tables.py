"""The table reader, for the scenario's own modules."""

from flexcosim.sims.readers.table import TextTable, read_table
from flexcosim.sims.readers.text import read_text

__all__ = ["TextTable", "read_table", "read_text"]
