"""Devices as the gateway knows them: who is there, what they say of themselves, and commands."""
