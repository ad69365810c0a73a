"""Agents that bridge devices onto the bus, and one folder per device family."""
