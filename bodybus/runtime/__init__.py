"""Putting the parts together in a process."""
