"""The factory `renewal`."""
