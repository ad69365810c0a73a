"""Any board that BrainFlow can read, as a device."""

KINDS = {"brainflow": "kind:BRAINFLOW"}
