"""Runs one solver on one instance in a process of its own, and scores what it returns."""
