//! The addresses that fetched their trap.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::time::Duration;

use parking_lot::RwLock;

use super::{Milliseconds, from_now, now};

pub(super) const MAX_BANS: usize = 50_000;

/// The banned addresses, each until its ban ends.
pub(super) struct Bans {
    duration: Duration,
    list: RwLock<BanList>,
}

/// The bans by address, for look-ups, and by their end, for expiry.
#[derive(Default)]
struct BanList {
    ends: HashMap<IpAddr, Milliseconds>,
    by_end: BTreeSet<(Milliseconds, IpAddr)>,
}

impl Bans {
    pub(super) fn new(duration: Duration) -> Self {
        Self {
            duration,
            list: RwLock::default(),
        }
    }

    pub(super) fn holds(&self, address: IpAddr) -> bool {
        let list = self.list.read();
        list.ends.get(&address).is_some_and(|&end| end > now())
    }

    pub(super) fn latest_end(&self) -> Milliseconds {
        from_now(self.duration)
    }

    /// Bans an address, and gives the end of its ban.
    pub(super) fn begin(&self, address: IpAddr) -> Milliseconds {
        let end = self.latest_end();
        self.restore(address, end);
        end
    }

    /// Adds a ban with a known end. One from a time when `--robot-ban` was longer is cut to today's
    /// length.
    pub(super) fn restore(&self, address: IpAddr, end: Milliseconds) {
        let BanList { ends, by_end } = &mut *self.list.write();
        let mut end = end.min(self.latest_end());
        if let Some(earlier) = ends.remove(&address) {
            by_end.remove(&(earlier, address));
            end = end.max(earlier);
        }
        ends.insert(address, end);
        by_end.insert((end, address));
        while let Some(&(end, first)) = by_end.first()
            && (ends.len() > MAX_BANS || end <= now())
        {
            by_end.pop_first();
            ends.remove(&first);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use super::*;

    #[test]
    fn beyond_the_limit_the_ban_that_ends_first_is_lifted() {
        let bans = Bans::new(Duration::from_hours(2));
        let address = |number: usize| IpAddr::from(Ipv6Addr::from(number as u128));
        let start = from_now(Duration::from_hours(1));
        for number in 0..=MAX_BANS {
            bans.restore(address(number), start + number as i64);
            bans.restore(address(number), start + number as i64 + 1);
        }
        assert!(!bans.holds(address(0)) && bans.holds(address(1)));
        assert_eq!(bans.list.read().by_end.len(), MAX_BANS);
    }
}
