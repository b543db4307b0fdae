"""Filters, searches and profiles of stochastic models."""
