"""How commands talk to a supervisor: one JSON line each way, over an abstract Unix socket.

An abstract socket needs no file, so it works whatever the store's file system and path. It has no
permissions either, so each side checks who the other is.
"""
