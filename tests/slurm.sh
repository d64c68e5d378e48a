#!/bin/bash
# Runs `campaign --slurm` on a one-node Slurm of its own, in a private network namespace.
# Needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
# Usage: tests/slurm.sh WARPLAB STAND_IN_LIBRARY
set -euo pipefail

if [ -z "${INSIDE_NAMESPACE:-}" ]; then
    INSIDE_NAMESPACE=1 exec unshare --net --uts bash "$0" "$(realpath "$1")" "$(realpath "$2")"
fi
warplab=$1 stand_in=$2
work=$(mktemp -d)
chmod 755 "$work"
daemons=()

finish() {
    status=$?
    [ "$status" = 0 ] || tail -n 20 "$work"/*.log "$work"/out*/slurm/*.out
    kill "${daemons[@]}" 2>/dev/null && wait
    rm -rf "$work"
    exit "$status"
}
trap finish EXIT

# Waits up to two minutes for a command to succeed.
await() {
    for _ in $(seq 600); do
        "$@" && return
        sleep 0.2
    done
    echo "gave up waiting for: $*" >&2
    return 1
}

expect() {
    [ "$2" = "$3" ] || { echo "FAILED: $1 is '$2', not '$3'" >&2; exit 1; }
    echo "ok: $1 is $2"
}

# Slurm resolves no address unless some interface besides the loopback has one.
hostname localhost
ip link set lo up
ip link add one type veth peer name two
ip address add 192.0.2.1/24 dev one
ip link set one up

cd "$work"
mkdir state spool driver
head -c 128 /dev/urandom > munge.key
chmod 400 munge.key
munged --foreground --force --key-file="$work/munge.key" --socket="$work/munge" \
    --pid-file="$work/munged.pid" --seed-file="$work/munged.seed" 2> munged.log &
daemons+=($!)
await test -S munge

export SLURM_CONF=$work/slurm.conf
cat > slurm.conf <<END
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
GresTypes=gpu
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 Gres=gpu:2
PartitionName=all Nodes=localhost Default=YES
END
printf 'Name=gpu File=%s\n' /dev/null /dev/zero > gres.conf
slurmctld -D 2> slurmctld.log &
daemons+=($!)
slurmd -D 2> slurmd.log &
daemons+=($!)
is_idle() { [ "$(sinfo --noheader --format=%t 2>/dev/null)" = idle ]; }
is_empty() { [ -z "$(squeue --noheader)" ]; }
await is_idle

cp "$stand_in" driver/libcuda.so
export LD_LIBRARY_PATH=$work/driver STAND_IN_FOLDER=$work/driver STAND_IN_GPUS=90

# Neither the shell nor Slurm may take any of these names for more than a name.
campaign="it's \$(touch spoilt).toml"
out='out %j; `touch spoilt`'
cat > "$campaign" <<'END'
runs = 500
[slurm]
shards = 3
options = ["--time=10"]
[[generate]]
edges = "Rfe, Fre, Coe, Pod**"
size = 4
scopes = "all"
END

for attempt in first second; do
    jobs=$("$warplab" campaign "$campaign" --out "$out" --slurm --json)
    array=$(sed 's/.*"array":"\([0-9]*\)".*/\1/' <<< "$jobs")
    gather=$(sed 's/.*"gather":"\([0-9]*\)".*/\1/' <<< "$jobs")
    await is_empty
    expect "the number of tasks with a GPU" "$(scontrol show job "$array" | grep -c 'TresPerNode=gres.gpu.1')" 3
    expect "the gathering job's end" "$(scontrol show job "$gather" | grep -o 'JobState=[A-Z]*')" JobState=COMPLETED
    expect "the number of records after the $attempt submission" "$(grep -c '"kind":"cuda".*"runs":500' "$out/log.jsonl")" 12
done
expect "the number of different tests" "$(grep -o '"test":"[^"]*"' "$out/log.jsonl" | sort -u | wc -l)" 12
expect "the number of reports and shard outputs" "$(ls "$out/report.html" "$out"/slurm/shard-?.out | wc -l)" 4
expect "the number of stray files" "$(find . -name spoilt -o -name violations | wc -l)" 0
