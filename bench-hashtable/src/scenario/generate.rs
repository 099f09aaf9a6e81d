//! Randomly generated scenarios, to test oracles on workloads that they were not tuned for.

use std::time::Duration;

use super::{Class, Pattern, Phase, Scenario};

/// Up to four classes, from tiny to huge and from uncontended to hot. The first has updates.
pub(super) fn scenario(seed: u64) -> Scenario {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut pick = |choices: &[usize]| choices[rng.u32(..choices.len() as u32) as usize];
    let mut size = 0;
    let classes = (0..pick(&[1, 2, 2, 3, 4])).map(|index| {
        let class = Class {
            name: format!("C{index}"),
            weight: pick(&[1, 3, 10]) as f64,
            reads: pick(&[2, 20, 200, 2000]),
            updates: pick(&[1, 5, 50, 500, if index == 0 { 5 } else { 0 }]),
            offset: size,
            range: pick(&[10, 1000, 30_000, 1_000_000, 1_000_000]),
            pattern: [Pattern::Random, Pattern::Contiguous][pick(&[0, 0, 0, 1])],
            sleep: Duration::from_micros(pick(&[0, 0, 0, 0, 100, 1000]) as u64),
        };
        size += class.range;
        class
    });
    let phases = vec![Phase {
        name: "1".into(),
        start: 0.0,
        classes: classes.collect(),
    }];
    Scenario {
        name: format!("random:{seed}"),
        size,
        phases,
    }
}
