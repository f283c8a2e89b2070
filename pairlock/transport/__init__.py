"""Messages, timestamp compression and framing over any trio stream."""
