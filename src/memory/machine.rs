//! The size of the budget, from the operator or else from the machine.

use sysinfo::{MemoryRefreshKind, ProcessRefreshKind, ProcessesToUpdate, RefreshKind, System};

/// The least that the budget may be.
pub(crate) const MIN_LIMIT: usize = 16 << 20;
/// The limit on the default where no cgroup has one.
const MAX_DEFAULT: usize = 1 << 30;
/// The part of a cgroup's limit that is left for the kernel's own records, as a divisor.
const MARGIN_SHARE: usize = 20;

/// The size of the budget, and where it comes from.
#[derive(Debug, PartialEq)]
pub(crate) struct Limit {
    pub(crate) bytes: usize,
    pub(crate) source: &'static str,
}

impl Limit {
    pub(crate) fn choose(wanted: Option<usize>) -> Self {
        let (machine, cgroup) = read().unwrap_or((usize::MAX, None));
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
fn read() -> Option<(usize, Option<usize>)> {
    let ram = RefreshKind::nothing().with_memory(MemoryRefreshKind::nothing().with_ram());
    let mut system = System::new_with_specifics(ram).ok()?;
    let pid = sysinfo::get_current_pid().ok()?;
    let no_details = ProcessRefreshKind::nothing().without_tasks();
    system.refresh_processes_specifics(ProcessesToUpdate::Some(&[pid]), false, no_details);
    // A service has a group of its own, and a container may show only the root of its groups.
    let limits = (system.process(pid)?.cgroup_limits()).or_else(|| system.cgroup_limits());
    let bytes = |count: u64| usize::try_from(count).ok().filter(|&count| count > 0);
    let machine = bytes(system.total_memory())?;
    let cgroup = limits.and_then(|limits| bytes(limits.total_memory));
    Some((machine, cgroup.filter(|&limit| limit < machine)))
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
