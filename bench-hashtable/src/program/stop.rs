//! The request to stop, from a signal or from the end of the parent process.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};

use super::error::{Context, Error, Result};

/// How often a waiting thread looks at its conditions.
pub const POLL: Duration = Duration::from_millis(20);
/// A clean stop waits for running transactions, which a scenario can make sleep for long.
const CLEAN_STOP_MAX: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Stop(Arc<AtomicBool>);

impl Stop {
    /// Takes over Ctrl-C and SIGTERM. Once a stop is asked for, the process ends within 5 s.
    pub fn on_signals() -> Result<Stop> {
        let stop = Stop(Arc::default());
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, Arc::clone(&stop.0)).cannot("handle signals")?;
        }
        let watched = stop.clone();
        thread::spawn(move || {
            while watched.check().is_ok() {
                thread::sleep(10 * POLL);
            }
            thread::sleep(CLEAN_STOP_MAX);
            std::process::exit(1);
        });
        Ok(stop)
    }

    pub fn ask(&self) {
        self.0.store(true, Relaxed);
    }

    pub fn check(&self) -> Result<()> {
        if self.0.load(Relaxed) {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    }
}
