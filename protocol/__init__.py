"""Messages, their codec, the reliable link, fault injection and sockets."""
