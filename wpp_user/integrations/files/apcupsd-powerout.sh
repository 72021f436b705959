#!/bin/sh
# apccontrol runs this when the UPS goes on battery. After a snapshot, the last save has little left to write.
@TRIGGER@ --all snapshot
exit 0
