"""Any strap with the standard Bluetooth Heart Rate service."""

KINDS = {"heart-rate": "kind:HEART_RATE"}
