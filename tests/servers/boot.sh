#!/bin/sh
# Boots Debian with systemd in a container: boot.sh CGROUP BASE FOLDER KERNEL_COMMAND_LINE...
#
# BASE is only read: changes go to FOLDER/changes. READ_ONLY_BUT names the one folder that stays writable,
# and SERIAL_PORT a terminal that becomes /dev/ttyUSB0.
set -eu

if [ $$ != 1 ]; then
    echo 0 >"$1/cgroup.procs"
    exec unshare --cgroup --ipc --mount --pid --uts --fork --kill-child "$0" "$@"
fi

base=$2
cd "$3"
shift 3
mkdir -p changes work root
mount -t overlay overlay -o "lowerdir=$base,upperdir=changes,workdir=work" root
cd root

# The kernel is shared, so its settings are out of reach.
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 tmpfs dev
for device in full null random tty urandom zero; do
    cp -a "/dev/$device" dev/
done
mkdir dev/pts
mount -t devpts -o newinstance,ptmxmode=666,gid=5 devpts dev/pts
ln -s pts/ptmx dev/ptmx

if [ -n "${SERIAL_PORT-}" ]; then
    touch dev/ttyUSB0
    mount --bind "$SERIAL_PORT" dev/ttyUSB0
    chroot . sh -c 'chown root:dialout /dev/ttyUSB0 && chmod 660 /dev/ttyUSB0'
fi
if [ -n "${READ_ONLY_BUT-}" ]; then
    mount --bind ".$READ_ONLY_BUT" ".$READ_ONLY_BUT"
    mount -o remount,bind,ro .
fi

pivot_root . mnt
umount --lazy /mnt
exec env -i container=other /usr/bin/setpriv \
    --bounding-set=-net_admin,-sys_boot,-sys_module,-sys_rawio,-sys_time,-syslog /lib/systemd/systemd "$@"
