//! A share of the cache's size. It lives with the memory that it stands for, so what is
//! evicted counts for as long as a reader holds it.

use prometheus::IntGauge;

pub(super) struct Reservation {
    in_use: IntGauge,
    bytes: usize,
}

impl Reservation {
    pub(super) fn all(in_use: &IntGauge) -> usize {
        in_use.get() as usize
    }

    pub(super) fn take(in_use: &IntGauge, bytes: usize) -> Self {
        in_use.add(bytes as i64);
        Self {
            in_use: in_use.clone(),
            bytes,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn absorb(&mut self, mut more: Self) {
        self.bytes += std::mem::take(&mut more.bytes);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.in_use.sub(self.bytes as i64);
    }
}
