#!/usr/bin/env bash
# Runs cargo-mutants on a sample of the consensus core. The same seed draws the same sample.
# usage: tools/mutants.sh SEED COUNT [OPTIONS OF CARGO-MUTANTS]
set -euo pipefail
cd "$(dirname "$0")/.."
seed=$1 count=$2
shift 2

sample=()
while read -r _ mutant; do
    sample+=(--re "^$(sed 's/[][\\.*^$(){}?+|]/\\&/g' <<<"$mutant")\$")
done < <(
    cargo mutants --package htr-paxos --list | while read -r mutant; do
        echo "$(sha256sum <<<"$seed $mutant" | cut -c1-16) $mutant"
    done | sort | sed -n "1,${count}p"
)

# A mutant may allocate without end. The test harness stops at a failure only with an unstable flag.
ulimit -v 8000000
RUSTC_BOOTSTRAP=1 cargo mutants --package htr-paxos "${sample[@]}" "$@" \
    -- -- -Zunstable-options --fail-fast --test-threads=1
