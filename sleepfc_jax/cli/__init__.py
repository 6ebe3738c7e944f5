"""The command line, with one module per command. Only this package prints results or exits.

A command imports what it needs inside `run`, so that `--help` answers at once and scoring never loads JAX.
"""
