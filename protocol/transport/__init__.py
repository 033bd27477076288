"""Sockets, their encryption, and the addresses and keys that they need."""
