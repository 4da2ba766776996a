//! The count of what is held, and the making of room.

use std::mem;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use procfs::process::Process;
use strum::EnumCount;

use super::levels::{Levels, Use};

/// The part of the budget that no charge may count on, as a divisor. The allocator keeps freed memory for a
/// second, and the meter finds a rise only after that.
const SLACK_SHARE: usize = 13;

/// A handle to the budget. The default has no limit.
///
/// The methods that start with `make_room` take the locks of the cache, the pool, the sessions, the
/// names and the clients' connections, so their caller must hold none.
#[derive(Clone)]
pub(crate) struct Memory(Arc<Budget>);

/// What the handles share.
struct Budget {
    limit: usize,
    used: [AtomicUsize; Use::COUNT],
    reclaimers: [OnceLock<Reclaimer>; Use::COUNT],
    /// Set where the whole process is ours.
    process: OnceLock<Process>,
}

/// A function that gives up one thing. False if there is none.
type Reclaimer = Box<dyn Fn() -> bool + Send + Sync>;

/// A share of the budget, given back when it is dropped. It lives with the memory that it stands for.
pub(crate) struct Charge {
    memory: Memory,
    purpose: Use,
    bytes: usize,
}

impl Default for Memory {
    fn default() -> Self {
        Self::new(usize::MAX / 2)
    }
}

impl Memory {
    pub(crate) fn new(limit: usize) -> Self {
        Self(Arc::new(Budget {
            limit,
            used: Default::default(),
            reclaimers: Default::default(),
            process: OnceLock::new(),
        }))
    }

    pub(crate) fn limit(&self) -> usize {
        self.0.limit
    }

    pub(crate) fn used(&self, purpose: Use) -> usize {
        self.counter(purpose).map_or(0, |used| used.load(Relaxed))
    }

    /// Counts memory that is held, whether there is room or not.
    pub(crate) fn charge(&self, purpose: Use, bytes: usize) -> Charge {
        let mut charge = Charge {
            memory: self.clone(),
            purpose,
            bytes: 0,
        };
        charge.resize(bytes);
        charge
    }

    /// Sets how a use gives way. Only the first call for each counts.
    pub(crate) fn reclaim_with(
        &self,
        purpose: Use,
        give_up_one: impl Fn() -> bool + Send + Sync + 'static,
    ) {
        if let Some(reclaimer) = self.0.reclaimers.get(purpose as usize) {
            reclaimer.get_or_init(|| Box::new(give_up_one));
        }
    }

    /// Whether buffers may be larger than they must.
    pub(crate) fn is_roomy(&self) -> bool {
        self.levels().allows_growth(0)
    }

    /// Whether it is far from the level at which they may not.
    pub(crate) fn is_plentiful(&self) -> bool {
        let levels = self.levels();
        levels.allows_growth(levels.room() / 8)
    }

    pub(crate) fn has_room_for_request(&self) -> bool {
        self.levels().allows_request()
    }

    /// The most that the cache may hold now.
    pub(crate) fn for_cache(&self) -> usize {
        self.levels().for_cache()
    }

    /// What the cache keeps under any load.
    pub(crate) fn kept_by_cache(&self) -> usize {
        self.levels().kept_by(Use::Cache)
    }

    pub(crate) fn make_room_for_transfer(&self, bytes: usize) -> bool {
        self.make_room(|levels| levels.is_ample_for(bytes)) || self.levels().allows_transfer(bytes)
    }

    pub(crate) fn make_room_in_line(&self) -> bool {
        self.make_room(Levels::has_short_line)
    }

    pub(crate) fn allows_entry(&self) -> bool {
        self.levels().allows_entry()
    }

    pub(crate) fn make_room_for_request(&self) -> bool {
        self.make_room(Levels::allows_request)
    }

    pub(crate) fn make_room_for_connection(&self) -> bool {
        self.make_room(Levels::allows_connection)
    }

    /// Gives up one thing of this use. False if there is none.
    pub(super) fn reclaim(&self, purpose: Use) -> bool {
        let reclaimer = self.0.reclaimers.get(purpose as usize);
        reclaimer
            .and_then(OnceLock::get)
            .is_some_and(|give_up_one| give_up_one())
    }

    /// Declares that the whole process is to fit in the budget.
    pub(super) fn include_process(&self, process: Process) {
        self.0.process.get_or_init(|| process);
    }

    /// The resident memory of the process, if it is included and a descriptor is free to read that.
    pub(super) fn resident(&self) -> Option<usize> {
        let pages = self.0.process.get()?.statm().ok()?.resident;
        (pages * procfs::page_size()).try_into().ok()
    }

    pub(super) fn levels(&self) -> Levels {
        Levels {
            limit: self.0.limit - self.0.limit / SLACK_SHARE,
            used: self.0.used.each_ref().map(|used| used.load(Relaxed)),
        }
    }

    /// Gives up what can be had again, and last the connections of idle clients, until it is enough.
    fn make_room(&self, is_enough: impl Fn(&Levels) -> bool) -> bool {
        loop {
            let levels = self.levels();
            if is_enough(&levels) {
                return true;
            }
            let mut uses = levels.in_order_of_surplus().chain([Use::Clients]);
            if !uses.any(|purpose| self.reclaim(purpose)) {
                return false;
            }
        }
    }

    fn counter(&self, purpose: Use) -> Option<&AtomicUsize> {
        self.0.used.get(purpose as usize)
    }
}

impl Charge {
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn memory(&self) -> &Memory {
        &self.memory
    }

    /// Follows what is held, whether there is room or not.
    pub(crate) fn resize(&mut self, bytes: usize) {
        let old = mem::replace(&mut self.bytes, bytes);
        if bytes != old
            && let Some(used) = self.memory.counter(self.purpose)
        {
            used.fetch_add(bytes.wrapping_sub(old), Relaxed);
        }
    }

    /// Resizes it for a buffer, unless that is growth which memory does not allow. A buffer has to leave
    /// about as much as it has, so that no single one ends the growth of all.
    pub(crate) fn try_resize(&mut self, bytes: usize) -> bool {
        let is_allowed = bytes <= self.bytes || self.memory.levels().allows_growth(bytes);
        if is_allowed {
            self.resize(bytes);
        }
        is_allowed
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;

    use super::*;

    const MIB: usize = 1 << 20;

    /// So many things of 1 MiB, which give way.
    fn holding(memory: &Memory, purpose: Use, count: usize) {
        let things: Vec<_> = (0..count).map(|_| memory.charge(purpose, MIB)).collect();
        let things = Mutex::new(things);
        memory.reclaim_with(purpose, move || things.lock().pop().is_some());
    }

    #[test]
    fn what_can_be_had_again_gives_way_as_far_as_it_must_and_idle_clients_go_last() {
        let memory = Memory::new(104 * MIB);
        let uses = [Use::Cache, Use::Sessions, Use::Clients];
        for purpose in uses {
            holding(&memory, purpose, 16);
        }
        for (mib, fits, left) in [
            (32, true, [16, 16, 16]),
            (44, true, [16, 4, 16]),
            (59, true, [4, 1, 16]),
            (68, true, [3, 0, 9]),
            (78, false, [3, 0, 0]),
        ] {
            assert_eq!(memory.make_room_for_transfer(mib * MIB), fits);
            assert_eq!(uses.map(|purpose| memory.used(purpose) / MIB), left);
        }
    }

    #[test]
    fn one_buffer_leaves_room_for_another_and_may_always_shrink() {
        let memory = Memory::new(104 * MIB);
        let mut greedy = memory.charge(Use::Sockets, 0);
        while greedy.try_resize(greedy.bytes() + MIB) {}
        assert_eq!(greedy.bytes(), 24 * MIB);
        assert!(memory.charge(Use::Sockets, 0).try_resize(24 * MIB));
        let crowd = memory.charge(Use::Fetches, 90 * MIB);
        assert!(greedy.try_resize(MIB) && !greedy.try_resize(2 * MIB));
        drop((greedy, crowd));
        assert_eq!(memory.levels().total(), 0);
    }
}
