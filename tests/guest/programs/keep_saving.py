"""Runs in the guest: takes snapshots of the ledger back to back, and reports each as it begins and ends."""

import os
import struct
import sys

# Imported once: on an emulated CPU, starting the command takes longer than the save.
from wpp_user.cli.trigger import main

RECORD = struct.Struct("QQ")


def steps_taken():
    with open("ledger.log", "rb") as log:
        log.seek(-RECORD.size, os.SEEK_END)
        return RECORD.unpack(log.read(RECORD.size))[1]


sys.argv = ["wpp-trigger", "--store", "/data/store", "snapshot"]
while True:
    steps = steps_taken()
    print("saving", flush=True)
    if os.fork() == 0:
        os._exit(main() or 0)
    if os.wait()[1] != 0:
        sys.exit("a snapshot failed")
    print(f"acknowledged {steps}.", flush=True)
