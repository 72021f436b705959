#!/bin/sh
# apccontrol runs this before it shuts the machine down. Saves all wpp jobs.
timeout 120 @TRIGGER@ --all persist
# 99 would cancel the shutdown.
exit 0
