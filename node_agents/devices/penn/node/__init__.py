"""The firmware that the three emulated nodes share."""
