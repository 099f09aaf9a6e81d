#!/usr/bin/env bash
# Prints DU, SM and adaptive on TPC-C at 1 and 4 warehouses, and on uniform and hot transfers.
#
#   tools/oltp/table.sh FOLDER [FLAGS OF EVERY RUN]
#
# The result files go to FOLDER. HTR_OLTP names a program to use in place of a release build.
set -euo pipefail

if (($# == 0)) || [[ $1 == -* ]]; then
    echo "usage: $0 FOLDER [FLAGS], as in: $0 out --duration 20s" >&2
    exit 2
fi
folder=$1
shift
mkdir -p "$folder"

if [[ -z ${HTR_OLTP:-} ]]; then
    root=$(dirname "$0")/../..
    cargo build --release --manifest-path "$root/Cargo.toml" -p htr-oltp
    HTR_OLTP=${CARGO_TARGET_DIR:-$root/target}/release/htr-oltp
fi

echo '| Workload | Oracle | Transactions a second | Aborted runs | SM runs | Update p50 | p99 |'
echo '|---|---|---|---|---|---|---|'
for workload in 'tpcc --warehouses 1' 'tpcc --warehouses 4' transfers 'transfers --hot 10'; do
    read -ra words <<<"$workload"
    for oracle in du sm adaptive; do
        "$HTR_OLTP" "${words[@]}" --oracle "$oracle" --json "$folder/${workload//[ -]/}-$oracle.json" "$@" |
            awk -F '  +' -v OFS=' | ' -v workload="\`$workload\`" \
                'NR == 2 { print "| " workload, $2, $4, $6, $7, $8, $9 " |" }'
    done
done
