"""The DSO's day-ahead unit commitment (Ramirez Lopez et al., eq. 1-28)."""
