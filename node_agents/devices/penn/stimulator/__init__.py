"""The two-channel current stimulator."""
