"""How the true response was recorded, and the likelihood that follows from that."""
