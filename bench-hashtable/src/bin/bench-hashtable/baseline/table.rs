//! What the baseline needs of a table.

use bench_hashtable::{Class, Keys, Request};

/// A table that threads share with no transactions.
pub trait PlainTable: Sync {
    fn get(&self, key: usize) -> Option<u32>;

    fn count_full(&self, keys: Keys) -> u32;

    fn update(&self, key: usize, value: u32);

    /// Does the work of a request's transaction, and returns the same count.
    fn execute(&self, request: &Request, class: &Class) -> u32 {
        let full = self.count_full(request.reads(class));
        if !class.sleep.is_zero() {
            std::thread::sleep(class.sleep);
        }
        for key in request.updates(class) {
            self.update(key, full ^ key as u32);
        }
        full
    }
}
