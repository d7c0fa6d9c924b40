"""Everything that touches PyMC, PyTensor or ArviZ."""
