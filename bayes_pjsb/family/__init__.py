"""Kernels, links and the density, each written once for NumPy and PyTensor."""
