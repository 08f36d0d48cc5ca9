#!/bin/busybox sh
# shellcheck shell=dash
# A guest's first process. It runs /job, reports its status on the second serial port, and powers off.
/bin/busybox --install -s /bin
export PATH=/bin TEST_BINARIES=/opt/bin TMPDIR=/opt/scratch

prepare() {
    mkdir -p /dev /proc /sys /tmp /opt/scratch
    mount -t devtmpfs devtmpfs /dev
    mount -t proc proc /proc
    mount -t sysfs sysfs /sys
    mount -t cgroup2 cgroup2 /sys/fs/cgroup
    mkdir /dev/shm
    mount -t tmpfs tmpfs /dev/shm
    ln -s /proc/self/fd /dev/fd
    for module in /modules/*; do
        insmod "$module"
    done
    until [ -b /dev/vda ]; do
        sleep 0.1
    done
    mount -t ext4 /dev/vda /opt/scratch
    ip link set lo up
    echo '127.0.0.1 localhost' >/etc/hosts
}

(
    set -e
    prepare
    # shellcheck disable=SC3045 # BusyBox has it.
    ulimit -n 65536
    cd /opt/scratch
    sh /job
)
echo $? >/dev/ttyS1
poweroff -f
