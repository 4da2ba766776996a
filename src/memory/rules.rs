//! The charge for rules while they are read, so that too many are an error before they are a kill.

use std::thread;
use std::time::{Duration, Instant};

use bytesize::ByteSize;

use super::budget::{Charge, Memory};
use super::levels::Use;

/// The time between checks. A number of lines would not do, since a pattern takes a thousand times the
/// memory of a host.
const CHECK_INTERVAL: Duration = Duration::from_millis(5);
/// The number of steps between looks at the clock.
const STEPS_PER_LOOK: usize = 16;
/// How long transfers have to end and the allocator to give memory back, and how often that is checked.
const MAX_WAIT: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// The charge for a ruleset that is being built.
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
            if memory.levels().allows_rules() && memory.resident() <= Some(memory.limit()) {
                return Ok(());
            }
            thread::sleep(RETRY_INTERVAL);
        }
        Err(TooLittleMemory(memory.limit()))
    }
}
