"""Lab Streaming Layer outlets."""
