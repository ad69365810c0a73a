"""The bus: the embedded broker, a client that reconnects, and finding a broker by zeroconf."""
