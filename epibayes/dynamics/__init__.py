"""Compartments and their engines, delays, and the renewal recursion."""
