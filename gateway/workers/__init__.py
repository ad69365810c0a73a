"""Workers: processes that take a share of the subjects off the gateway, for recording and features."""
