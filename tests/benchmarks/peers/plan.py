"""What both sides face."""

CHANNELS = 16
RATE_HZ = 2000
#: How long a shield gathers samples: as the manual advises for loops, and both sides' default for recording.
LOOP_LATENCY_US = 1000
RECORDING_LATENCY_US = 10_000
#: A pulse raises channel 1 for one batch.
PULSE_UV = 10_000
THRESHOLD_UV = 5000
#: Board 0 is the loop's. Those that are only recorded count from 1.
LOOP_BOARD = 0


def address(number):
    """BrainFlow needs port 80, so each board has a loopback address of its own."""
    return f"127.0.{number // 250}.{number % 250 + 2}"
