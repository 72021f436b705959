"""Sockets: `tcp`, `udp`, `unix` and `other` each have a record and a saver."""
