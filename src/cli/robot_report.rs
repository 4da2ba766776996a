//! `camod robots`: the ledger as a table, or as JSON.

use std::io::{self, Write};

use jiff::Timestamp;
use serde_json::{Value, json};

use super::flags::{LedgerFlags, RobotFlags};
use super::output::{self, CliResult};
use super::values::non_empty_path;
use crate::robots::{AgentRecord, Counts, ledger};
use crate::util::Printable;

pub(super) fn run(report: &LedgerFlags, flags: &RobotFlags) -> CliResult {
    let ledger = non_empty_path(&report.robot_db).or(non_empty_path(&flags.robot_db));
    let agents = ledger::read(&ledger.ok_or("there is no ledger to read: pass --robot-db FILE")?)?;
    output::print_with(|out| match report.json {
        true => write_json(&agents, out),
        false => write_table(&agents, out),
    })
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
    agents.iter().try_for_each(|agent| {
        row([
            agent.conduct().in_words(),
            &agent.total.requests.to_string(),
            &agent.total.refusals.to_string(),
            &agent.visits.len().to_string(),
            &time(agent.total.last_seen),
            if agent.name.is_empty() {
                "(none)"
            } else {
                &agent.name
            },
        ])
    })
}

fn write_json(agents: &[AgentRecord], out: &mut impl Write) -> io::Result<()> {
    let describe = |agent: &AgentRecord| {
        let addresses = agent.visits.iter().map(|visits| {
            let about = json!({
                "address": visits.address.map(|address| address.to_string()),
                "banned_until": visits.banned_until.map(time),
                "other_name": visits.other_name,
            });
            with_counts(about, visits.counts)
        });
        let conduct: &str = agent.conduct().into();
        with_counts(
            json!({"agent": agent.name, "conduct": conduct, "addresses": Value::from_iter(addresses)}),
            agent.total,
        )
    };
    output::write_json(&Value::from_iter(agents.iter().map(describe)), out)
}

fn with_counts(mut about: Value, counts: Counts) -> Value {
    let fields: [(&str, Value); 7] = [
        ("first_seen", time(counts.first_seen).into()),
        ("last_seen", time(counts.last_seen).into()),
        ("requests", counts.requests.into()),
        ("refusals", counts.refusals.into()),
        ("robots_txt_reads", counts.robots_txt_reads.into()),
        ("trespasses", counts.trespasses.into()),
        ("trap_hits", counts.trap_hits.into()),
    ];
    if let Some(about) = about.as_object_mut() {
        about.extend(fields.map(|(name, value)| (name.to_owned(), value)));
    }
    about
}

fn time(milliseconds: i64) -> String {
    format!(
        "{:.0}",
        Timestamp::from_millisecond(milliseconds).unwrap_or(Timestamp::MAX)
    )
}
