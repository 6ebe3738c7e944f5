"""Turns a recording into a scored night."""
