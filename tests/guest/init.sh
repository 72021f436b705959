#!/bin/sh
# The guest's first process. It mounts /data, starts the shell that the host talks to, and
# becomes the init that the host names.
set -e
export PATH=/opt/wpp/bin:/usr/bin:/usr/sbin HOME=/data LANG=C.UTF-8 WPP_CHECK=1

mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
mkdir -p /dev/shm /dev/pts
mount -t tmpfs shm /dev/shm
mount -t devpts devpts /dev/pts
mount -t tmpfs -o mode=755 run /run
ip link set lo up

# Nothing reaches the disk unless someone asks for it, so a missing flush shows at the next cut.
echo 0 > /proc/sys/vm/dirty_writeback_centisecs

exec 3<> /dev/ttyS1
stty raw -echo 115200 <&3
echo booted >&3

# The snapshot is taken here, so what follows happens at each boot.
read -r now seed init <&3
# The snapshot's uptime is added, or this boot would seem to have begun before the last one ended.
IFS=. read -r uptime _ < /proc/uptime
now=$((now + uptime + 2))
date -s "@$now" > /dev/null
reseed "$seed"
mount -o remount,rw /
mount -t ext4 -o commit=3600 /dev/vda /data
cd /data

echo "up $now" >&3
dd bs=4096 <&3 | setsid sh >&3 3>&- &  # through a pipe, or the shell would prompt
eval "exec $init 3>&-"
