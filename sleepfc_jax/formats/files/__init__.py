"""Kinds of file that hold anything: tables, archives and BIDS names. Every write is atomic."""
