#!/usr/bin/env bash
# Measures three durable replicas under 512-byte writes while one machine after another is sick.
#
#   cargo build --release -p htr-kv && sudo tools/kv/slow-minority.sh [CASE...]
#
# It needs Linux, root, iproute2, e2fsprogs and redis-tools, and keeps to network namespaces and
# loop devices of its own. HTR_KV names another binary. SPAN is the seconds of each measurement.
set -euo pipefail
[[ ${INSIDE:-} ]] || INSIDE=1 exec unshare --net --mount "$0" "$@"

program=${HTR_KV:-$(dirname "$0")/../../target/release/htr-kv}
type "$program" redis-cli redis-benchmark >/dev/null # It names the one that is missing.
span=${SPAN:-10}
folder=$(mktemp -d)
declare -A pids
nemesis=

stop() {
    [[ -z $nemesis ]] || kill $nemesis
    for id in 1 2 3; do
        fsfreeze --unfreeze "$folder/$id" 2>/dev/null || true
        tc qdisc del dev host$id root 2>/dev/null || true
        tc -n host$id qdisc del dev eth0 root 2>/dev/null || true
    done
    ((${#pids[@]} == 0)) || kill -KILL "${pids[@]}"
    wait 2>/dev/null
    pids=() nemesis=
}
trap 'stop; umount "$folder"/[123]; rm -r "$folder"' EXIT

mount -t tmpfs none /run
ip link add hub type bridge
ip address add 10.9.0.100/24 dev hub
ip link set hub up
printf 'name = "sick"\ninsecure = true\n' >"$folder/cluster.toml"
for id in 1 2 3; do
    ip netns add host$id
    ip link add host$id type veth peer name eth0 netns host$id
    ip link set host$id master hub up
    ip -n host$id address add 10.9.0.$id/24 dev eth0
    ip -n host$id link set eth0 up
    printf '[[replica]]\nid = %s\naddress = "10.9.0.%s:7000"\n' $id $id >>"$folder/cluster.toml"
    mkdir "$folder/$id"
    truncate -s 2G "$folder/$id.img"
    mkfs.ext4 -q "$folder/$id.img"
    mount -o loop "$folder/$id.img" "$folder/$id"
done

start() {
    for id in 1 2 3; do
        rm -rf "$folder/$id/data"
        nsenter --net=/run/netns/host$id "$program" --cluster "$folder/cluster.toml" --id $id \
            --data "$folder/$id/data" --listen 10.9.0.$id:6379 --allow-remote --log error &
        pids[$id]=$!
    done
    for _ in $(seq 100); do
        sleep 0.1
        [[ $(with_role follower | wc -l) != 2 || -z $(with_role leader) ]] || return 0
    done
    echo "the cluster did not start" >&2
    return 1
}

with_role() {
    for id in 1 2 3; do
        [[ $(redis-cli -h 10.9.0.$id info 2>&1) != *htr_role:$1* ]] || echo $id
    done
}

# 10 Mb/s in each direction.
link() {
    tc qdisc add dev host$1 root tbf rate 10mbit burst 32kbit latency 50ms
    tc -n host$1 qdisc add dev eth0 root tbf rate 10mbit burst 32kbit latency 50ms
}

# It hangs for 2.5 s in every 3.
disk() {
    while fsfreeze --freeze "$folder/$1"; do
        sleep 2.5
        fsfreeze --unfreeze "$folder/$1"
        sleep 0.5
    done &
    nemesis=$!
}

# It runs for a tenth of the time.
processor() {
    while kill -STOP "${pids[$1]}"; do
        sleep 0.09
        kill -CONT "${pids[$1]}"
        sleep 0.01
    done &
    nemesis=$!
}

# Prints the writes a second through a replica, and the longest wait of a probe in milliseconds.
measure() {
    timeout "$span" redis-benchmark -h 10.9.0.$1 -t set -d 512 -r 20000 -c 16 -P 16 -n 1000000000 \
        -q >"$folder/load" &
    local load=$! pause=0 time end=$((SECONDS + span))
    while ((SECONDS < end)); do
        time=${EPOCHREALTIME/./}
        timeout 30 redis-cli -h 10.9.0.$1 incr probe >/dev/null
        time=$((${EPOCHREALTIME/./} - time))
        pause=$((time > pause ? time : pause))
        sleep 0.05
    done
    wait $load || true
    echo "$(grep -o 'rps=[0-9.]* (overall: [0-9]*' "$folder/load" | sed -n '$s/.* //p')" $((pause / 1000))
}

(($#)) || set -- {follower,leader}-{link,disk,processor}
for case in "$@"; do
    start
    victim=$(with_role "${case%-*}" | tail -1)
    client=$(with_role follower | sed -n 1p)
    read -r healthy _ < <(measure "$client")
    "${case#*-}" "$victim"
    read -r sick pause < <(measure "$client")
    printf '%-20s %3d%% of %d writes a second, longest pause %d ms\n' \
        "$case" $((100 * sick / healthy)) "$healthy" "$pause"
    stop
done
