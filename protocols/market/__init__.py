"""The market between the TSO and the DSOs: its messages, ADMM, and how a clearing closes."""
