//! How much memory this process may use.

use sysinfo::{MemoryRefreshKind, ProcessRefreshKind, ProcessesToUpdate, RefreshKind, System};

/// The limit of its cgroup, or else the machine's memory, in bytes. `None` if /proc does not tell.
pub(crate) fn available() -> Option<usize> {
    let ram = RefreshKind::nothing().with_memory(MemoryRefreshKind::nothing().with_ram());
    let mut system = System::new_with_specifics(ram).ok()?;
    let pid = sysinfo::get_current_pid().ok()?;
    let no_details = ProcessRefreshKind::nothing().without_tasks();
    system.refresh_processes_specifics(ProcessesToUpdate::Some(&[pid]), false, no_details);
    // A service has a group of its own, and a container may show only the root of its groups.
    let limits = (system.process(pid)?.cgroup_limits()).or_else(|| system.cgroup_limits());
    let bytes = limits.map_or(system.total_memory(), |limits| limits.total_memory);
    bytes.try_into().ok().filter(|&bytes| bytes > 0)
}
