"""The factory `sirh`."""
