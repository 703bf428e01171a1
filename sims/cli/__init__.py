"""The commands. Each imports pandas and the solvers only once it runs."""
