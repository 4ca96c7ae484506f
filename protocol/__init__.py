"""Messages, their encoding, keys and ZeroMQ links. Internal."""
