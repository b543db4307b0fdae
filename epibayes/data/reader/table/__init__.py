"""Bytes or a frame to a table of text cells, and cells to numbers."""
