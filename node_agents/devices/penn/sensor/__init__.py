"""The body-area sensor node."""
