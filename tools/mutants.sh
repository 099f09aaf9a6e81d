#!/usr/bin/env bash
# Runs cargo-mutants on a sample of one part. The same seed draws the same sample.
# usage: tools/mutants.sh consensus|certification SEED COUNT [OPTIONS OF CARGO-MUTANTS]
set -euo pipefail
cd "$(dirname "$0")/.."
case $1 in
consensus) package=htr-paxos tests=protocol ;;
certification) package=htr-stm-core tests=store ;;
*) echo "the part must be consensus or certification" >&2 && exit 2 ;;
esac
seed=$2 count=$3
shift 3

sample=()
while read -r _ mutant; do
    sample+=(--re "^$(sed 's/[][\\.*^$(){}?+|]/\\&/g' <<<"$mutant")\$")
done < <(
    cargo mutants --package $package --list | while read -r mutant; do
        echo "$(sha256sum <<<"$seed $mutant" | cut -c1-16) $mutant"
    done | sort | sed -n "1,${count}p"
)

# A mutant may allocate without end. The test harness stops at a failure only with an unstable flag.
ulimit -v 8000000
RUSTC_BOOTSTRAP=1 cargo mutants --package $package "${sample[@]}" "$@" \
    --cargo-arg=--lib --cargo-arg=--test=$tests -- -- -Zunstable-options --fail-fast --test-threads=1
