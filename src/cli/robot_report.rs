//! `camod robots`: the ledger as a table, or as JSON.

use std::io::{self, Write};

use super::output::{self, CliResult};
use crate::config::flags::{LedgerFlags, RobotFlags};
use crate::config::values::non_empty_path;
use crate::robots::ledger::{self, AgentRecord};
use crate::util::Printable;

pub(super) fn run(report: &LedgerFlags, flags: &RobotFlags) -> CliResult {
    let path = non_empty_path(&report.robot_db)
        .or(non_empty_path(&flags.robot_db))
        .ok_or("there is no ledger to read: pass --robot-db FILE")?;
    let agents = ledger::read(&path)?;
    if report.json {
        // A `Value` has its keys in alphabetical order.
        let json = serde_json::to_value(&agents)?;
        output::print_with(|out| output::write_json(&json, out))
    } else {
        output::print_with(|out| write_table(&agents, out))
    }
}

/// Prints the table. The agent is the last column, so that its text cannot pass for another.
fn write_table(agents: &[AgentRecord], out: &mut impl Write) -> io::Result<()> {
    let mut row = |[conduct, requests, refused, addresses, last_seen, agent]: [&str; 6]| {
        writeln!(
            out,
            "{conduct:28}  {requests:>9}  {refused:>9}  {addresses:>9}  {last_seen:20}  {}",
            Printable(agent)
        )
    };
    row([
        "CONDUCT",
        "REQUESTS",
        "REFUSED",
        "ADDRESSES",
        "LAST SEEN",
        "AGENT",
    ])?;
    for agent in agents {
        let is_named = !agent.name.is_empty();
        row([
            agent.conduct.in_words(),
            &agent.total.requests.to_string(),
            &agent.total.refusals.to_string(),
            &agent.addresses.len().to_string(),
            &agent.total.last_seen.to_string(),
            if is_named { &agent.name } else { "(none)" },
        ])?;
    }
    Ok(())
}
