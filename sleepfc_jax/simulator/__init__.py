"""Simulated nights, for the demo and the tests."""
