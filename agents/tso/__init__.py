"""The transmission system operator (TSO), and its model of the grid."""
