"""The clock: it steps a system through its PTUs, here or in other processes."""
