"""The built-in studies.

Each is `NAME.toml`. A module of the same name, with _ for -, may add any of:

- `adapt(study, seconds) -> Study`, before anything starts;
- `async play(show)`, while it records;
- `async summarize(show)`, after the recording has stopped.
"""

DEFAULT = "exercise"
