//! Whether the replicas are right, agree, and hold exactly what was acknowledged.

use bench_hashtable::ClassLabel;
use htr::ReplicaId;
use htr_oltp::{Findings, Receipt};

/// Everything that is wrong. `before` is the ledger from before the load.
pub fn faults(
    classes: &[ClassLabel],
    before: &[Receipt],
    acknowledged: &[Receipt],
    audits: &[(ReplicaId, &Findings)],
) -> Vec<String> {
    let mut faults = Vec::new();
    let (first_id, first) = audits[0];
    for (id, findings) in audits {
        faults.extend(
            findings
                .violations
                .iter()
                .map(|it| format!("replica {id}: {it}")),
        );
        for (index, ClassLabel { name, .. }) in classes.iter().enumerate() {
            let (before, new, held) = (before[index], acknowledged[index], findings.ledger[index]);
            if held != before + new {
                faults.push(format!(
                    "replica {id} holds other effects of {name} than the {} from before and the {} \
                     that were acknowledged; it has {}",
                    before.count, new.count, held.count,
                ));
            }
        }
        if (findings.clock, findings.digest) != (first.clock, first.digest) {
            faults.push(format!(
                "replica {id} has digest {:016x} at clock {}, but replica {first_id} has {:016x} at {}",
                findings.digest, findings.clock, first.digest, first.clock,
            ));
        }
    }
    faults
}

#[cfg(test)]
mod tests {
    use htr_oltp::transfers::Transfers;
    use htr_oltp::{Violation, Workload};

    use super::*;

    #[test]
    fn each_kind_of_fault_is_found_on_the_last_replica() {
        let [old, new, other] = [1, 2, 3].map(Receipt::of);
        let right = Findings {
            clock: 2,
            digest: 7,
            violations: Vec::new(),
            ledger: vec![old + new],
        };
        let faults = |last: Findings| {
            let audits = [(ReplicaId(1), &right), (ReplicaId(2), &last)];
            faults(Transfers::CLASSES, &[old], &[new], &audits).join("\n")
        };
        assert_eq!(faults(right.clone()), "");
        for lost_doubled_or_swapped in [old, old + new + new, old + other] {
            let found = faults(Findings {
                ledger: vec![lost_doubled_or_swapped],
                ..right.clone()
            });
            assert!(
                found.starts_with("replica 2 holds other effects of transfer"),
                "{found}"
            );
        }
        assert!(
            faults(Findings {
                digest: 8,
                ..right.clone()
            })
            .starts_with("replica 2 has digest")
        );
        let violations = vec![Violation {
            condition: "a".into(),
            evidence: "b".into(),
        }];
        assert_eq!(
            faults(Findings {
                violations,
                ..right.clone()
            }),
            "replica 2: condition \"a\" fails: b"
        );
    }
}
