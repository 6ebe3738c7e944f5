"""Turns a folder of recordings into windows of preprocessed signal."""
