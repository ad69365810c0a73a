"""The Polar H10: a heart rate strap that also streams ECG and acceleration."""

KINDS = {"polar-h10": "kind:POLAR_H10"}
