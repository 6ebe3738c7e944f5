"""Turns a signal into clean epochs.

It has its own NumPy versions of a few of SciPy's routines, because importing `scipy.signal` takes longer than scoring a
night. Each is tested against SciPy's, and gives the same result up to rounding.
"""
