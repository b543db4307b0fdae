"""Numba code that is compiled once and kept on disk, and its bridge to PyTensor."""
