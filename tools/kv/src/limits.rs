//! The server's fixed bounds.

use std::time::Duration;

const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// How long a request may take, a `BLPOP`'s own wait aside.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// One command as it is sent, and all the commands of one `MULTI`.
pub const REQUEST_BYTES_MAX: usize = 8 * MIB;
/// The words of one command.
pub const ARGUMENTS_MAX: usize = 1 << 20;
/// One inline command.
pub const INLINE_BYTES_MAX: usize = 64 * KIB;

/// The password, and what a client may leave unfinished until it has given it.
pub const PASSWORD_BYTES_MAX: usize = 4 * KIB;
pub const UNAUTHENTICATED_BYTES_MAX: usize = 16 * KIB;
/// The keys that one connection watches.
pub const WATCHED_KEYS_MAX: usize = 4096;
/// Matching a key takes up to its length times the pattern's.
pub const PATTERN_BYTES_MAX: usize = KIB;

/// A burst takes no further command past either of these.
pub const BURST_COMMANDS_MAX: usize = 1024;
pub const BURST_BYTES_MAX: usize = 512 * KIB;

/// Any burst fits, so a large command cannot make its neighbours fail.
pub const TRANSACTION_BYTES_MAX: usize = REQUEST_BYTES_MAX + BURST_BYTES_MAX + MIB;

// These decide what a logged transaction does, so a change needs a new `VERSION`.
/// One reply; that of an `EXEC` counts as one.
pub const REPLY_BYTES_MAX: usize = 64 * MIB;
/// A burst stops once it has this much to say, and leaves its other commands to the next.
pub const BURST_REPLY_BYTES_MAX: usize = 256 * KIB;
/// A string that `APPEND` or `SETRANGE` makes.
pub const STRING_BYTES_MAX: usize = 8 * MIB;
/// What one command or `EXEC` may copy or walk beyond its arguments and its reply. In SM mode
/// every replica waits for that work.
pub const WORK_BYTES_MAX: usize = 64 * MIB;
/// A burst stops once it has done this much work.
pub const BURST_WORK_BYTES_MAX: usize = MIB;
/// The work that one element or key counts as.
pub const ITEM_WORK_BYTES: usize = 64;
/// A full `SCAN` takes at most this many calls, since each of them walks all keys.
pub const SCAN_CALLS_MAX: u64 = 64;

/// A connection with this much unsent is not served until its client reads. It is generous
/// because many clients send a whole pipeline before they read anything.
pub const UNSENT_BYTES_MAX: usize = 32 * MIB;
/// What a connection may hold however short memory is.
pub const CONNECTION_BYTES_FREE: usize = 64 * KIB;
