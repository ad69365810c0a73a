"""One clock: sample indices, their times, and the offset between two machines."""
