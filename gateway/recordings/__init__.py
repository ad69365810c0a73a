"""Recordings: which frames go to which file, and getting them safely there."""
