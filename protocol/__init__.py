"""Messages, their codec, keys and sockets."""
