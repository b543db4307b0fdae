"""The factory `pooled_trend`."""
