"""Reads hypnograms in the formats that sleep labs use."""
