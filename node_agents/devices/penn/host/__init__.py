"""The central unit: what the three drivers share."""
