"""The vocabulary of the bus and the API. No I/O."""
