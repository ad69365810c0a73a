"""A trigger box: one byte on a serial port."""

KINDS = {"serial-trigger": "kind:SERIAL_TRIGGER"}
