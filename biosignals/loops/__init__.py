"""Closed loops with no I/O: features, rules and the gate. The same code runs in agents and the gateway."""
