"""Spreads folds over devices and hosts."""
