//! A broken invariant.

/// Says which invariant of the protocol does not hold.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Violation(pub(super) String);

pub type Checked<T = ()> = Result<T, Violation>;

/// Returns a violation unless the condition holds. Without a message, the condition is quoted.
macro_rules! ensure {
    ($holds:expr) => {
        ensure!($holds, "`{}` is false in {}", stringify!($holds), file!())
    };
    ($holds:expr, $($message:tt)+) => {
        let holds: bool = $holds;
        if !holds {
            return Err($crate::protocol::violation::Violation(format!($($message)+)));
        }
    };
}

pub(super) use ensure;
