//! The budget and the real process: how much that may take, and the meter of how much it does.
//!
//! The meter sets the charges beside the process's resident memory. What they do not explain is charged to
//! the program: its code, compiled patterns, the robots' tables, the log's queue, and the holes in the
//! heap. So the budget holds even where a charge is too low.

use std::time::Duration;
use std::{io, thread};

use procfs::process::Process;
use sysinfo::{MemoryRefreshKind, ProcessRefreshKind, ProcessesToUpdate, RefreshKind, System};

use super::{Charge, Memory, Use};

/// The least that the budget may be.
pub(crate) const MIN_LIMIT: usize = 16 << 20;
/// The limit on the default where no cgroup has one.
const MAX_DEFAULT: usize = 1 << 30;
/// The part of a cgroup's limit that is left for the kernel's own records, as a divisor.
const MARGIN_SHARE: usize = 20;
/// The time between the meter's readings.
const INTERVAL: Duration = Duration::from_millis(250);
/// The number of readings of which the lowest counts. They span the time that the allocator keeps freed
/// memory, or else each eviction would call for another.
const READINGS: usize = 6;
/// The number of readings with no transfer after which the tables may be emptied: a minute's.
const QUIET_READINGS: u32 = 240;
/// The limit on the tables that are kept then.
const MAX_QUIET_TABLES_SIZE: usize = 2 << 20;

/// The size of the budget, and where it comes from.
#[derive(Debug, PartialEq)]
pub(crate) struct Limit {
    pub(crate) bytes: usize,
    pub(crate) source: &'static str,
}

impl Limit {
    pub(crate) fn choose(wanted: Option<usize>) -> Self {
        let (machine, cgroup) = read_limits().unwrap_or((usize::MAX, None));
        Self::of(wanted, machine, cgroup)
    }

    fn of(wanted: Option<usize>, machine: usize, cgroup: Option<usize>) -> Self {
        let (bytes, source) = match (wanted, cgroup) {
            (Some(wanted), _) if cgroup.is_none_or(|limit| wanted < limit) => (wanted, "--memory"),
            (_, Some(limit)) => (limit - limit / MARGIN_SHARE, "cgroup"),
            (_, None) => (MAX_DEFAULT.min(machine / 4), "machine"),
        };
        Self {
            bytes: bytes.max(MIN_LIMIT),
            source,
        }
    }
}

/// The machine's memory, and the cgroup's limit if that is lower. `None` if /proc does not tell.
fn read_limits() -> Option<(usize, Option<usize>)> {
    let ram = RefreshKind::nothing().with_memory(MemoryRefreshKind::nothing().with_ram());
    let mut system = System::new_with_specifics(ram).ok()?;
    let pid = sysinfo::get_current_pid().ok()?;
    let no_details = ProcessRefreshKind::nothing().without_tasks();
    system.refresh_processes_specifics(ProcessesToUpdate::Some(&[pid]), false, no_details);
    // A service has a group of its own, and a container may show only the root of its groups.
    let own_limits = system.process(pid)?.cgroup_limits();
    let limits = own_limits.or_else(|| system.cgroup_limits());
    let bytes = |count: u64| usize::try_from(count).ok().filter(|&count| count > 0);
    let machine = bytes(system.total_memory())?;
    let cgroup = limits.and_then(|limits| bytes(limits.total_memory));
    Some((machine, cgroup.filter(|&limit| limit < machine)))
}

/// Makes the budget that of the whole process. Without /proc, only the charges count.
pub(crate) fn start_meter(memory: &Memory) -> io::Result<()> {
    let Ok(process) = Process::myself() else {
        return Ok(());
    };
    memory.0.process.get_or_init(|| process);
    let program = memory.charge(Use::Program, memory.resident().unwrap_or(0));
    let thread = thread::Builder::new().name("memory".into());
    thread.spawn(move || run_meter(program))?;
    Ok(())
}

fn run_meter(mut program: Charge) {
    let memory = program.memory().clone();
    let at_start = program.bytes();
    let mut readings = [at_start; READINGS];
    let mut quiet = 0;
    loop {
        thread::sleep(INTERVAL);
        if let Some(reading) = unexplained(&memory) {
            readings.rotate_left(1);
            readings[READINGS - 1] = reading.max(at_start);
            program.resize(readings.into_iter().min().unwrap_or(at_start));
        }
        memory.make_room_for_transfer(0);
        quiet += 1;
        if memory.used(Use::Sockets) > 0 || quiet > QUIET_READINGS {
            quiet = 0;
        } else if quiet == QUIET_READINGS {
            empty_large_tables(&memory);
        }
    }
}

fn unexplained(memory: &Memory) -> Option<usize> {
    let levels = memory.levels();
    let on_heap = levels.total()
        - levels.of(Use::Program)
        - levels.of(Use::Starting)
        - levels.of(Use::Sockets);
    Some(memory.resident()?.saturating_sub(on_heap))
}

/// They go whole, since any entries that stayed would each keep a page of the heap.
fn empty_large_tables(memory: &Memory) {
    if memory.used(Use::Sessions) + memory.used(Use::Names) > MAX_QUIET_TABLES_SIZE {
        while memory.reclaim(Use::Sessions) || memory.reclaim(Use::Names) {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flag_wins_unless_the_cgroup_would_kill_for_it() {
        const MIB: usize = 1 << 20;
        for (wanted, machine, cgroup, mib, source) in [
            (None, 2000, None, 500, "machine"),
            (None, 64_000, None, 1024, "machine"),
            (None, 64_000, Some(100), 95, "cgroup"),
            (None, 64_000, Some(10_000), 9500, "cgroup"),
            (Some(4000), 8000, None, 4000, "--memory"),
            (Some(97), 8000, Some(100), 97, "--memory"),
            (Some(100), 8000, Some(100), 95, "cgroup"),
        ] {
            let in_bytes = |size: Option<usize>| size.map(|size| size * MIB);
            let limit = Limit::of(in_bytes(wanted), machine * MIB, in_bytes(cgroup));
            assert_eq!((limit.bytes, limit.source), (mib * MIB, source));
        }
    }
}
