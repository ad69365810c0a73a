"""The nRF24L01+: one interface, with a real chip or a simulated one behind it."""
