//! What callers are told when the applier itself panics in the middle of a batch.

use htr::sans_io::Step;
use htr::{Cause, Error, Failure, Replica};

use crate::lab::{result, trio};
use crate::shop::{self, Add, Always, MODES};

#[test]
fn commits_before_the_panic_are_acknowledged_and_the_rest_are_unknown() {
    for mode in MODES {
        let (_, [site, healthy, _]) =
            trio(|_| Replica::builder(shop::service()).oracle(Always(mode)));
        let mut begun = 0;
        site.pace(move |step| {
            begun += usize::from(!matches!(step, Step::Apply { .. }));
            assert!(begun < 2, "it broke");
        });
        let [first, rest @ ..] = [0, 1, 2].map(|item| site.replica.submit(Add(item, 5)));
        site.work();
        assert!(site.deliver_up_to(3));

        assert_eq!(result(first), Ok(5), "{mode}");
        for pending in rest {
            let told = result(pending);
            assert!(
                matches!(told, Err(Error::Unknown(Cause::Stopped(_)))),
                "{told:?}"
            );
        }
        let failure = site.replica.failure().unwrap();
        assert!(matches!(failure, Failure::Panicked(why) if why.contains("it broke")));

        healthy.settle();
        let total = healthy
            .replica
            .read(|shop, view| shop.stock.iter(view).sum::<i64>());
        assert_eq!(total, 15, "{mode}");
    }
}
