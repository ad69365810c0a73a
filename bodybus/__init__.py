"""Wireless biosignal sensors and stimulators on one bus, one clock and one REST API."""
