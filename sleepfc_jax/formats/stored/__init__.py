"""This project's own files, each with its writer beside its reader."""
