"""The coordinates in which samplers move. None of them changes a posterior."""
