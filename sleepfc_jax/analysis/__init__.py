"""Metrics and sleep statistics, computed from stages and their probabilities."""
