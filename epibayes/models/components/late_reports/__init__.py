"""A reporting delay that is learned from a triangle, for any model of the eventual counts."""
