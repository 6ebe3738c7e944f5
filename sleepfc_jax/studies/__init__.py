"""A study is a list of config variants. Each variant is cross-validated, and the results are compared."""
