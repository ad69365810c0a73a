"""Any Lab Streaming Layer stream, as a device."""

KINDS = {"lsl": "kind:LSL"}
