"""Forecasters, their quantiles and hub files, and backtests."""
