"""Keys, handshake and sealed frames: no sockets."""
