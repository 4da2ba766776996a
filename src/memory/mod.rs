//! The one budget of memory, `--memory`: the count of what is held, and the making of room.
//!
//! Whatever holds memory holds a [`Charge`] for it. The `levels` say what may go ahead. The `process` gives
//! the default size, and adds what no charge stands for.

mod levels;
mod process;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{mem, thread};

use bytesize::ByteSize;
use procfs::process::Process;
use strum::EnumCount;

use levels::Levels;
pub(crate) use levels::Use;
pub(crate) use process::{Limit, MIN_LIMIT, start_meter};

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
    fn reclaim(&self, purpose: Use) -> bool {
        let slot = self.0.reclaimers.get(purpose as usize);
        slot.and_then(OnceLock::get)
            .is_some_and(|give_up_one| give_up_one())
    }

    /// The resident memory of the process, if it is included and a descriptor is free to read that.
    fn resident(&self) -> Option<usize> {
        let pages = self.0.process.get()?.statm().ok()?.resident;
        (pages * procfs::page_size()).try_into().ok()
    }

    /// What may go ahead now.
    pub(crate) fn levels(&self) -> Levels {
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

/// The time between checks. A number of lines would not do, since a pattern takes a thousand times the
/// memory of a host.
const CHECK_INTERVAL: Duration = Duration::from_millis(5);
/// The number of steps between looks at the clock.
const STEPS_PER_LOOK: usize = 16;
/// How long transfers have to end and the allocator to give memory back, and how often that is checked.
const MAX_WAIT: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// The charge for a ruleset that is being built, so that too many rules are an error before they are a
/// kill.
pub(crate) struct GrowingRules {
    charge: Charge,
    steps: usize,
    checked_at: Instant,
}

/// The error for rules that do not fit in a budget of this size.
#[derive(Debug, thiserror::Error)]
#[error(
    "the rules do not fit in {} of memory, where a reload needs room for the old ones too; raise --memory or the container's limit, or use fewer lists",
    ByteSize(*.0 as u64)
)]
pub(crate) struct TooLittleMemory(usize);

impl GrowingRules {
    pub(crate) fn new(memory: &Memory) -> Self {
        Self {
            charge: memory.charge(Use::Rules, 0),
            steps: 0,
            checked_at: Instant::now(),
        }
    }

    /// Checks now and then that the rules still fit. It is called for each line.
    pub(crate) fn step(&mut self, size: impl FnOnce() -> usize) -> Result<(), TooLittleMemory> {
        self.steps += 1;
        if self.steps.is_multiple_of(STEPS_PER_LOOK) && self.checked_at.elapsed() >= CHECK_INTERVAL
        {
            self.grow_to(size())?;
            self.checked_at = Instant::now();
        }
        Ok(())
    }

    pub(crate) fn finish(mut self, size: usize) -> Result<Charge, TooLittleMemory> {
        self.grow_to(size)?;
        Ok(self.charge)
    }

    /// Makes room, and blocks until the process has shrunk to fit. That check also finds the memory of
    /// patterns, which cannot be counted.
    pub(crate) fn grow_to(&mut self, size: usize) -> Result<(), TooLittleMemory> {
        self.charge.resize(size);
        let memory = self.charge.memory();
        let began = Instant::now();
        while memory.levels().could_hold_rules() && began.elapsed() < MAX_WAIT {
            memory.make_room_for_transfer(0);
            let fits = memory
                .resident()
                .is_none_or(|bytes| bytes <= memory.limit());
            if memory.levels().allows_rules() && fits {
                return Ok(());
            }
            thread::sleep(RETRY_INTERVAL);
        }
        Err(TooLittleMemory(memory.limit()))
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
