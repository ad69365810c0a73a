"""The recording format: MCAP files of bus frames. See docs/recordings.md."""
