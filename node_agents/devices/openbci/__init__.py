"""The OpenBCI Cyton, over its WiFi Shield or its serial dongle, and the weDAQ that is built on it."""

KINDS = {"cyton": "kind:CYTON", "wedaq": "kind:WEDAQ"}
