//! The thread that sets the charges beside the process's resident memory.
//!
//! What they do not explain is charged to the program: its code, compiled patterns, the robots' tables,
//! the log's queue, and the holes in the heap. So the budget holds even where a charge is too low.

use std::time::Duration;
use std::{io, thread};

use procfs::process::Process;

use super::budget::Memory;
use super::levels::Use;

const INTERVAL: Duration = Duration::from_millis(250);
/// The number of readings of which the lowest counts. They span the time that the allocator keeps freed
/// memory, or else each eviction would call for another.
const READINGS: usize = 6;
/// The number of readings with no transfer after which the tables may be emptied: a minute's.
const QUIET_READINGS: u32 = 240;
/// The limit on the tables that are kept then.
const MAX_QUIET_TABLES_SIZE: usize = 2 << 20;

/// Makes the budget that of the whole process. Without /proc, only the charges count.
pub(crate) fn start_meter(memory: &Memory) -> io::Result<()> {
    let Ok(process) = Process::myself() else {
        return Ok(());
    };
    memory.include_process(process);
    let at_start = memory.resident().unwrap_or(0);
    let mut program = memory.charge(Use::Program, at_start);
    let memory = memory.clone();
    let meter = move || {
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
    };
    thread::Builder::new().name("memory".into()).spawn(meter)?;
    Ok(())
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
