"""A recording's figures, by subject and phase. docs/summary.md defines each."""
