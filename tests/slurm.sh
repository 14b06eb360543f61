#!/usr/bin/env bash
# Runs a command beside a SLURM of one node with four processors, as in: tests/slurm.sh sinfo
# It gets a network, with only a loopback device, and processes of its own, so nothing is exposed or
# left behind. It needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
set -euo pipefail

if [[ -z ${SLURM_TEST_FOLDER:-} ]]; then
    for program in slurmctld slurmd srun munged ip; do
        command -v $program >/dev/null || { echo "$program is missing. See the top of $0."; exit 1; }
    done
    ((EUID == 0)) || { echo "SLURM needs root. Run this with sudo."; exit 1; }
    SLURM_TEST_FOLDER=$(mktemp -d)
    export SLURM_TEST_FOLDER
    trap 'rm -rf "$SLURM_TEST_FOLDER"' EXIT
    unshare --net --uts --pid --fork --kill-child --mount-proc "$0" "$@"
    exit
fi

folder=$SLURM_TEST_FOLDER
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo # With only 127.0.0.1, the C library resolves no name.
chmod 755 "$folder"
mungekey --create --keyfile="$folder/key"
munged --force --key-file="$folder/key" --socket="$folder/munge" --pid-file="$folder/munge.pid" \
    --log-file="$folder/munge.log" --seed-file="$folder/munge.seed"

export SLURM_CONF=$folder/slurm.conf
cat >"$SLURM_CONF" <<EOF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$folder/munge
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=5
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=test Nodes=ALL Default=YES
EOF
mkdir "$folder/state" "$folder/spool"
slurmctld
slurmd
for _ in {1..100}; do
    [[ $(sinfo --noheader --format=%T 2>/dev/null) != idle ]] || { "$@"; exit; }
    sleep 0.2
done
echo "SLURM did not start."
tail "$folder"/slurm*.log
exit 1
