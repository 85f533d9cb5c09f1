#!/usr/bin/env bash
# A one-node SLURM cluster with its files in the folder $1, for as long as this script lives.
# Start it under `unshare --net --pid`, so that nothing can reach it and nothing outlives it.
set -euo pipefail
cd "$1"
mkdir state spool
cat >slurm.conf <<END
ClusterName=loopback
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$PWD/munge.socket,cred_expire=10
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
SlurmctldPidFile=$PWD/controller.pid
SlurmdPidFile=$PWD/node.pid
SlurmctldLogFile=$PWD/controller.log
SlurmdLogFile=$PWD/node.log
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
MessageTimeout=60
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4
PartitionName=all Nodes=localhost Default=YES
END
export SLURM_CONF=$PWD/slurm.conf

ip link set lo up
ip address add 127.0.0.2/8 dev lo # getaddrinfo wants an address besides 127.0.0.1
mungekey --create --keyfile="$PWD/munge.key"
munged --key-file="$PWD/munge.key" --socket="$PWD/munge.socket" --seed-file="$PWD/munge.seed" \
    --pid-file="$PWD/munge.pid" --log-file="$PWD/munge.log"
slurmctld
slurmd -N localhost
touch started
while true; do sleep 1; done
