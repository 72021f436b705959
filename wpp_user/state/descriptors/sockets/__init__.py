"""Sockets: `tcp`, `udp`, `unix`, `packet` and `other` each have a record and a saver."""
