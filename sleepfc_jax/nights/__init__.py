"""Says what a night is and which files are its own, for every command.

A night is its recording's content, and a path is only a label. Its stages are layers: a reviewer's lie over a
scorer's, and those over the current model's.
"""
