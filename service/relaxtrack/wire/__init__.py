"""Messages, topics and equipment presets: bytes in, bytes out, no I/O. Internal."""
