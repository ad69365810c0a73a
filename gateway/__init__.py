"""The REST gateway: registry, configuration, routing, recording and the console."""
