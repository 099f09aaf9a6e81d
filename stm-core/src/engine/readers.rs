//! Where readers announce their snapshots, so that the writer knows what it may free.
//!
//! A reader announces a clock, passes a fence, and only then loads the store's clock. The writer
//! publishes its clock, passes a fence, and only then looks at the announcements. So either the
//! writer sees the reader, or the reader sees a clock that needs nothing the writer will free.

use std::ptr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use crossbeam_utils::CachePadded;

use crate::hash::fold;
use crate::id::Clock;
use crate::platform::{AtomicPtr, AtomicU64, BLOCK_THREADS, THREAD_SLOTS, fence, thread_number};

const VACANT: u64 = u64::MAX;
/// A thread whose own slots are taken tries this many others before it adds a block.
const PROBES_MAX: usize = 16;

/// A block with a cache line of slots for each thread, and a chain of more that only ever grows.
/// Each block is twice as large as the one before, so the chain is short.
pub(crate) struct Readers {
    lines: Box<[CachePadded<[AtomicU64; THREAD_SLOTS]>]>,
    more: AtomicPtr<Readers>,
    /// Makes each search for a vacant slot try other ones.
    probes: AtomicUsize,
}

/// Protects a clock and all later ones until it is dropped.
pub(crate) struct Pin<'a> {
    slot: &'a AtomicU64,
    number: usize,
}

/// A pin that borrows nothing. It holds until [`Readers::release`].
pub(crate) struct DetachedPin(usize);

impl Readers {
    pub(crate) fn new() -> Self {
        Self::with_lines(BLOCK_THREADS)
    }

    fn with_lines(lines: usize) -> Self {
        let line = |_| CachePadded::new(std::array::from_fn(|_| AtomicU64::new(VACANT)));
        Self {
            lines: (0..lines).map(line).collect(),
            more: AtomicPtr::new(ptr::null_mut()),
            probes: AtomicUsize::new(0),
        }
    }

    /// Announces `clock`. The caller must then check that the writer had not already passed it.
    #[inline]
    pub(crate) fn announce(&self, clock: Clock) -> Pin<'_> {
        let first = thread_number() * THREAD_SLOTS;
        let own = (first..first + THREAD_SLOTS).find_map(|number| self.claim(number, clock));
        let pin = own.unwrap_or_else(|| self.claim_any(clock));
        fence(SeqCst); // The reader's half of the handshake.
        pin
    }

    #[inline]
    fn claim(&self, number: usize, clock: Clock) -> Option<Pin<'_>> {
        let slot = self.slot(number);
        // As a read-modify-write this passes on the last reader's release to the writer.
        let claimed = slot.compare_exchange(VACANT, clock.0, Relaxed, Relaxed);
        claimed.ok().map(|_| Pin { slot, number })
    }

    /// Tries random slots of the last block, which has half of them, and adds one if that is crowded.
    #[cold]
    fn claim_any(&self, clock: Clock) -> Pin<'_> {
        let (mut block, mut first) = (self, 0);
        loop {
            let slots = block.lines.len() * THREAD_SLOTS;
            if block.next().is_none() {
                let probes = PROBES_MAX.min(slots);
                let earlier = self.probes.fetch_add(probes, Relaxed) as u64;
                let random = |probe| fold(fold(earlier.wrapping_add(probe as u64))) as usize;
                let mut numbers = (0..probes).map(|probe| first + random(probe) % slots);
                if let Some(pin) = numbers.find_map(|number| self.claim(number, clock)) {
                    return pin;
                }
            }
            (block, first) = (block.next().unwrap_or_else(|| block.grow()), first + slots);
        }
    }

    pub(crate) fn release(&self, pin: &DetachedPin) {
        drop(Pin {
            slot: self.slot(pin.0),
            number: pin.0,
        });
    }

    /// The oldest announced clock. Readers that it misses will see what was published before it.
    pub(crate) fn oldest(&self) -> Option<Clock> {
        fence(SeqCst); // The writer's half of the handshake.
        self.announced().min()
    }

    /// How many slots a look at the readers loads.
    pub(crate) fn slots(&self) -> usize {
        let lines = self.blocks().map(|block| block.lines.len());
        lines.sum::<usize>() * THREAD_SLOTS
    }

    fn blocks(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |block| block.next())
    }

    pub(crate) fn announced(&self) -> impl Iterator<Item = Clock> {
        self.blocks()
            .flat_map(|block| &block.lines)
            .flat_map(|line| line.iter())
            // Acquire: what a reader did before it left happens before the writer frees.
            .map(|slot| slot.load(Acquire))
            .filter(|&clock| clock != VACANT)
            .map(Clock)
    }

    #[inline]
    fn slot(&self, number: usize) -> &AtomicU64 {
        let (mut block, mut line) = (self, number / THREAD_SLOTS);
        while line >= block.lines.len() {
            line -= block.lines.len();
            block = block.next().unwrap_or_else(|| block.grow());
        }
        &block.lines[line][number % THREAD_SLOTS]
    }

    #[inline]
    fn next(&self) -> Option<&Self> {
        // SAFETY: a linked block lives as long as the first, and Acquire shows it initialised.
        unsafe { self.more.load(Acquire).as_ref() }
    }

    #[cold]
    fn grow(&self) -> &Self {
        let block = Box::into_raw(Box::new(Self::with_lines(2 * self.lines.len())));
        if self
            .more
            .compare_exchange(ptr::null_mut(), block, AcqRel, Acquire)
            .is_err()
        {
            // SAFETY: another thread linked its block first, so nobody else has seen ours.
            drop(unsafe { Box::from_raw(block) });
        }
        self.next().expect("one block or the other was linked")
    }
}

impl Drop for Readers {
    fn drop(&mut self) {
        let mut next = self.more.swap(ptr::null_mut(), Relaxed);
        while !next.is_null() {
            // SAFETY: the chain owns its blocks, and this one has just been unlinked.
            let block = unsafe { Box::from_raw(next) };
            next = block.more.swap(ptr::null_mut(), Relaxed);
        }
    }
}

impl Pin<'_> {
    pub(crate) fn detach(self) -> DetachedPin {
        DetachedPin(std::mem::ManuallyDrop::new(self).number)
    }
}

impl Drop for Pin<'_> {
    #[inline]
    fn drop(&mut self) {
        self.slot.store(VACANT, Release); // Pairs with the load in `announced`.
    }
}
