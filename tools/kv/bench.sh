#!/usr/bin/env bash
# Starts three durable replicas on loopback, and drives a follower with redis-benchmark.
#
#   cargo build --release -p htr-kv && tools/kv/bench.sh [FLAGS FOR htr-kv]
#
# HTR_KV names another binary. PORT moves the six ports. TMPDIR chooses the disk.
set -euo pipefail

program=${HTR_KV:-$(dirname "$0")/../../target/release/htr-kv}
type "$program" redis-cli redis-benchmark >/dev/null # It names the one that is missing.
port=${PORT:-7400}
folder=$(mktemp -d)
pids=()
trap 'kill "${pids[@]}" || true; wait; rm -r "$folder"' EXIT

echo 'name = "bench"' >"$folder/cluster.toml"
for id in 1 2 3; do
    printf '[[replica]]\nid = %s\naddress = "127.0.0.1:%s"\n' $id $((port + 10 + id))
done >>"$folder/cluster.toml"
for id in 1 2 3; do
    "$program" --cluster "$folder/cluster.toml" --id $id --data "$folder/$id" \
        --listen 127.0.0.1:$((port + id)) --log warn "$@" &
    pids+=($!)
done

follower() {
    for _ in $(seq 100); do
        sleep 0.1
        kill -0 "${pids[@]}" || return
        for id in 1 2 3; do
            if [[ $(redis-cli -p $((port + id)) info 2>&1) == *htr_role:follower* ]]; then
                echo $((port + id))
                return
            fi
        done
    done
    echo "the cluster did not start" >&2
    return 1
}
target=$(follower)

# A command, the number pipelined on each of 64 connections, and the number of requests.
measure() {
    timeout 60 redis-benchmark -p "$target" -c 64 -r 100000 -d 64 -t "$1" -P "$2" -n "$3" --csv |
        awk -F'"' -v pipelined="$2" 'NR == 2 {
            printf "%-6s %2d pipelined %8d/s   p50 %6.2f ms   p99 %6.2f ms\n", $2, pipelined, $4, $10, $14
        }'
}
measure set 16 600000
measure set 1 80000
measure get 16 1000000
measure get 1 100000
measure rpush 16 200000
