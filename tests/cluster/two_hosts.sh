#!/usr/bin/env bash
# Run a command on two ranks, one in this namespace and one in a second, joined only by a virtual
# cable, then print the bytes that crossed it. Start it under `unshare --net --mount --uts`.
set -euo pipefail
mount -t tmpfs tmpfs /run
printf '127.0.0.1 localhost\n10.77.0.1 near\n10.77.0.2 far\n' >/run/hosts
mount --bind /run/hosts /etc/hosts
hostname near
ip netns add far
ip link add cable type veth peer name cable netns far
ip address add 10.77.0.1/24 dev cable
ip -n far address add 10.77.0.2/24 dev cable
for link in lo cable; do
    ip link set "$link" up
    ip -n far link set "$link" up
done
for _ in {1..100}; do  # the kernel reports a carrier up to a second late, and MPI looks only once
    [[ $(ip link show cable) == *"state UP"* && $(ip -n far link show cable) == *"state UP"* ]] && break
    sleep 0.1
done
mount -t sysfs sysfs /sys

cat >/run/remote-shell <<'END'
#!/bin/bash
while [[ $1 == -* ]]; do shift; done
exec ip netns exec "$1" unshare --uts --ipc bash -c \
    "hostname $1 && mount -t tmpfs tmpfs /dev/shm && ${*:2}"
END
chmod +x /run/remote-shell

mpiexec -launcher ssh -launcher-exec /run/remote-shell -hosts near,far -n 2 "$@"
cat /sys/class/net/cable/statistics/rx_bytes
