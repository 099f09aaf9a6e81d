//! Moving medians and averages.

/// The last `N` samples of a measure.
#[derive(Debug)]
pub(super) struct Window<const N: usize> {
    samples: [u32; N],
    len: usize,
    next: usize,
    sum: u64,
}

impl<const N: usize> Default for Window<N> {
    fn default() -> Self {
        Window {
            samples: [0; N],
            len: 0,
            next: 0,
            sum: 0,
        }
    }
}

impl<const N: usize> Window<N> {
    /// Adds a sample, saturated to 32 bits, in place of the oldest.
    pub(super) fn push(&mut self, sample: impl TryInto<u32>) {
        let sample = sample.try_into().unwrap_or(u32::MAX);
        let oldest = std::mem::replace(&mut self.samples[self.next], sample);
        self.sum = self.sum - u64::from(oldest) + u64::from(sample);
        self.next = (self.next + 1) % N;
        self.len = N.min(self.len + 1);
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn sum(&self) -> f64 {
        self.sum as f64
    }

    /// Zero while empty.
    pub(super) fn average(&self) -> f64 {
        self.sum() / self.len.max(1) as f64
    }

    /// Zero while empty.
    pub(super) fn median(&self) -> f64 {
        if self.len == 0 {
            return 0.0;
        }
        let mut samples = self.samples;
        f64::from(*samples[..self.len].select_nth_unstable(self.len / 2).1)
    }
}
