//! The hand-made oracles, and oracles by name.

use htr::{Class, Mode, Question, Setup};
use htr_oracle::{Policy, PolicyError};

use crate::model::{Hardware, MS, Model, Work};

fn modes(name: &str) -> Vec<Mode> {
    let mut oracle = name.parse::<Policy>().unwrap().build();
    oracle.attach(&Setup::new(["a", "B", "c"], 1));
    (0..3)
        .map(|class| oracle.query(&Question::new(Class::new(class))))
        .collect()
}

#[test]
fn fixed_oracles_give_their_modes() {
    assert_eq!(modes("du"), [Mode::Du; 3]);
    assert_eq!(modes("sm"), [Mode::Sm; 3]);
    assert_eq!(modes("fixed:B+c+absent"), [Mode::Du, Mode::Sm, Mode::Sm]);
}

#[test]
fn names_parse_in_any_case_and_print_back() {
    for name in ["du", "sm", "hybml", "adaptive", "fixed:T9+T10", "cap:0.25"] {
        assert_eq!(
            name.to_uppercase().parse::<Policy>().unwrap().to_string(),
            name
        );
    }
}

#[test]
fn bad_names_say_what_is_wrong() {
    let error = |name: &str| name.parse::<Policy>().unwrap_err();
    assert_eq!(error("best"), PolicyError::Unknown("best".into()));
    assert_eq!(error("du:1"), PolicyError::Unknown("du:1".into()));
    assert_eq!(error("fixed"), PolicyError::NoClasses);
    assert_eq!(error("fixed:a++b"), PolicyError::NoClasses);
    for rate in ["", "1.5", "-1", "NaN"] {
        assert_eq!(
            error(&format!("cap:{rate}")),
            PolicyError::BadRate(rate.into())
        );
    }
}

#[test]
fn the_cap_holds_under_contention_and_is_idle_without() {
    let run = |range| {
        let work = Work {
            weight: 1,
            reads: 20,
            updates: 5,
            range,
            sleep_ns: 0,
        };
        let hardware = Hardware {
            clients: 8,
            ..Hardware::SMALL
        };
        let mut model = Model::new(&Policy::Cap(0.25), hardware, &[work]);
        model.run_for(50 * MS);
        model.run_for(200 * MS)
    };
    let hot = run(100);
    let abort_rate = 1.0 - hot.finished as f64 / hot.runs[0].iter().sum::<u64>() as f64;
    assert!((0.24..0.26).contains(&abort_rate), "{abort_rate}");
    assert_eq!(run(1_000_000).sm_share(0), 0.0);
}
