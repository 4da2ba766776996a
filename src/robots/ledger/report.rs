//! Reading the ledger, and sorting its robots by their conduct.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;

use rusqlite::{Connection, Row};
use strum::IntoStaticStr;

use super::file;
use super::file::{LedgerError, LedgerFileError};
use crate::robots::clock::{Milliseconds, now};

/// How a robot has behaved, the worst first. A variant's name is a value in JSON, so it must not
/// change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Conduct {
    FellIntoTrap,
    CameBackUnderAnotherName,
    IgnoresRobotsTxt,
    NeverReadRobotsTxt,
    ObeysRobotsTxt,
}

/// What the ledger holds about one agent.
pub(crate) struct AgentRecord {
    pub(crate) name: String,
    pub(crate) total: Counts,
    pub(crate) visits: Vec<AddressRecord>,
}

/// What the ledger holds about one agent at one address.
pub(crate) struct AddressRecord {
    pub(crate) address: Option<IpAddr>,
    pub(crate) counts: Counts,
    pub(crate) banned_until: Option<Milliseconds>,
    pub(crate) other_name: Option<String>,
    has_changed_name: bool,
}

/// The counters of a row of the ledger, or their sum over several.
#[derive(Clone, Copy)]
pub(crate) struct Counts {
    pub(crate) first_seen: Milliseconds,
    pub(crate) last_seen: Milliseconds,
    pub(crate) requests: i64,
    pub(crate) refusals: i64,
    pub(crate) robots_txt_reads: i64,
    pub(crate) trespasses: i64,
    pub(crate) trap_hits: i64,
}

impl AgentRecord {
    pub(crate) fn conduct(&self) -> Conduct {
        match self.total {
            Counts { trap_hits: 1.., .. } => Conduct::FellIntoTrap,
            _ if self.visits.iter().any(|visits| visits.has_changed_name) => {
                Conduct::CameBackUnderAnotherName
            }
            Counts {
                trespasses: 1.., ..
            } => Conduct::IgnoresRobotsTxt,
            Counts {
                robots_txt_reads: 1..,
                ..
            } => Conduct::ObeysRobotsTxt,
            _ => Conduct::NeverReadRobotsTxt,
        }
    }
}

impl Conduct {
    pub(crate) fn in_words(self) -> &'static str {
        match self {
            Self::FellIntoTrap => "fell into the trap",
            Self::CameBackUnderAnotherName => "came back under another name",
            Self::IgnoresRobotsTxt => "ignores robots.txt",
            Self::NeverReadRobotsTxt => "never read robots.txt",
            Self::ObeysRobotsTxt => "obeys robots.txt",
        }
    }
}

impl Counts {
    fn add(&mut self, more: Self) {
        *self = Self {
            first_seen: self.first_seen.min(more.first_seen),
            last_seen: self.last_seen.max(more.last_seen),
            requests: self.requests.saturating_add(more.requests),
            refusals: self.refusals.saturating_add(more.refusals),
            robots_txt_reads: self.robots_txt_reads.saturating_add(more.robots_txt_reads),
            trespasses: self.trespasses.saturating_add(more.trespasses),
            trap_hits: self.trap_hits.saturating_add(more.trap_hits),
        };
    }
}

/// All agents in a ledger, by conduct and then the busiest first.
pub(crate) fn read(path: &Path) -> Result<Vec<AgentRecord>, LedgerError> {
    let agents = file::open(path).and_then(|ledger| agents(&ledger));
    let mut agents = agents.map_err(|cause| LedgerError {
        path: path.into(),
        cause,
    })?;
    agents.sort_by_cached_key(|agent| (agent.conduct(), Reverse(agent.total.requests)));
    Ok(agents)
}

pub(super) fn each_ban(
    ledger: &Connection,
    mut visit: impl FnMut(IpAddr, Milliseconds),
) -> Result<(), LedgerFileError> {
    if file::is_new(ledger)? {
        return Ok(());
    }
    for ban in ledger
        .prepare("SELECT address, until FROM bans")?
        .query_map([], |row| row.try_into())?
    {
        let (address, until): (String, _) = ban?;
        if let Ok(address) = address.parse() {
            visit(address, until);
        }
    }
    Ok(())
}

fn agents(ledger: &Connection) -> Result<Vec<AgentRecord>, LedgerFileError> {
    if file::is_new(ledger)? {
        return Ok(Vec::new());
    }
    let mut query = ledger.prepare(
        "SELECT own.name, other.name AS other_name, until, visits.* FROM visits
         JOIN agents AS own ON own.id = agent
         LEFT JOIN agents AS other ON other.id = other_agent
         LEFT JOIN bans ON bans.address = visits.address AND until > ?1
         ORDER BY last_seen DESC",
    )?;
    let mut agents = BTreeMap::<String, AgentRecord>::new();
    for row in query.query_map([now()], |row| {
        Ok((row.get::<_, String>("name")?, visits(row)?))
    })? {
        let (name, visits) = row?;
        agents
            .entry(name.clone())
            .and_modify(|agent| agent.total.add(visits.counts))
            .or_insert(AgentRecord {
                name,
                total: visits.counts,
                visits: Vec::new(),
            })
            .visits
            .push(visits);
    }
    Ok(agents.into_values().collect())
}

fn visits(row: &Row) -> rusqlite::Result<AddressRecord> {
    Ok(AddressRecord {
        address: row.get::<_, String>("address")?.parse().ok(),
        counts: Counts {
            first_seen: row.get("first_seen")?,
            last_seen: row.get("last_seen")?,
            requests: row.get("requests")?,
            refusals: row.get("refusals")?,
            robots_txt_reads: row.get("robots_txt_reads")?,
            trespasses: row.get("trespasses")?,
            trap_hits: row.get("trap_hits")?,
        },
        banned_until: row.get("until")?,
        other_name: row.get("other_name")?,
        has_changed_name: row.get::<_, Option<i64>>("other_agent")?.is_some(),
    })
}
