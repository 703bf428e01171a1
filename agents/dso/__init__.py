"""The distribution system operator (DSO): its day ahead, and its dispatch in each PTU."""
