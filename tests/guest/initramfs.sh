#!/bin/busybox sh
# Mounts the root, whose driver is a module. The kernel has NVMe built in, but QEMU cannot snapshot that.
set -e
busybox mount -t devtmpfs dev /dev
busybox modprobe -a virtio_pci virtio_blk
busybox mount -t ext4 -o ro,noatime /dev/vdb /root
busybox umount /dev
exec busybox switch_root /root /sbin/guest-init
