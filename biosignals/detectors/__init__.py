"""Streaming detectors. One implementation serves live features, rules and `bodybus analyze`."""
