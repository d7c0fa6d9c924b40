"""Running NUTS: its options, its coordinates and its compiled density."""
