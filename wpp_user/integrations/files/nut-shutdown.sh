#!/bin/sh
# For SHUTDOWNCMD in upsmon.conf. Saves all wpp jobs, then runs its arguments, whatever became of the saves.
timeout 120 @TRIGGER@ --all persist
exec "$@"
