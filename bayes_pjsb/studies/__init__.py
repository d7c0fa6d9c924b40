"""Many fits: paths, selection, comparison, the bootstrap and simulation."""
