//! Reading the ledger, and sorting its robots by their conduct.
//!
//! The names of the fields and variants here are those of `camod robots --json`, and must not change.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::path::Path;

use jiff::Timestamp;
use rusqlite::Row;
use serde::{Serialize, Serializer};

use super::file::{self, FileError};
use crate::robots::{Milliseconds, now};

/// What the ledger holds about one agent.
#[derive(Serialize)]
pub(crate) struct AgentRecord {
    #[serde(rename = "agent")]
    pub(crate) name: String,
    pub(crate) conduct: Conduct,
    #[serde(flatten)]
    pub(crate) total: Counts,
    pub(crate) addresses: Vec<AddressRecord>,
}

/// What the ledger holds about one agent at one address.
#[derive(Serialize)]
pub(crate) struct AddressRecord {
    address: Option<IpAddr>,
    #[serde(flatten)]
    counts: Counts,
    banned_until: Option<Time>,
    other_name: Option<String>,
    #[serde(skip)]
    has_changed_name: bool,
}

/// The counters of a row of the ledger, or their sum over several.
#[derive(Clone, Copy, Serialize)]
pub(crate) struct Counts {
    first_seen: Time,
    pub(crate) last_seen: Time,
    pub(crate) requests: i64,
    pub(crate) refusals: i64,
    robots_txt_reads: i64,
    trespasses: i64,
    trap_hits: i64,
}

/// How a robot has behaved, the worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Conduct {
    FellIntoTrap,
    CameBackUnderAnotherName,
    IgnoresRobotsTxt,
    NeverReadRobotsTxt,
    ObeysRobotsTxt,
}

/// A time, which is shown in UTC and to the second.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(Milliseconds);

/// All agents in a ledger, by conduct and then the busiest first.
pub(crate) fn read(path: &Path) -> Result<Vec<AgentRecord>, String> {
    let by_name = read_visits(path).map_err(|error| error.about(path))?;
    let mut agents: Vec<_> = by_name
        .into_iter()
        .filter_map(|(name, addresses)| AgentRecord::new(name, addresses))
        .collect();
    agents.sort_by_key(|agent| (agent.conduct, Reverse(agent.total.requests)));
    Ok(agents)
}

/// The addresses of each agent, the latest first.
fn read_visits(path: &Path) -> Result<BTreeMap<String, Vec<AddressRecord>>, FileError> {
    let ledger = file::open_for_report(path)?;
    let mut by_name = BTreeMap::<String, Vec<_>>::new();
    if file::is_new(&ledger)? {
        return Ok(by_name);
    }
    let mut query = ledger.prepare(
        "SELECT own.name, other.name AS other_name, until, visits.* FROM visits
         JOIN agents AS own ON own.id = agent
         LEFT JOIN agents AS other ON other.id = other_agent
         LEFT JOIN bans ON bans.address = visits.address AND until > ?1
         ORDER BY last_seen DESC",
    )?;
    let mut rows = query.query([now()])?;
    while let Some(row) = rows.next()? {
        let addresses = by_name.entry(row.get("name")?).or_default();
        addresses.push(AddressRecord::of(row)?);
    }
    Ok(by_name)
}

impl AgentRecord {
    /// `None` if there is no address.
    fn new(name: String, addresses: Vec<AddressRecord>) -> Option<Self> {
        let counts = addresses.iter().map(|address| address.counts);
        let total = counts.reduce(Counts::plus)?;
        let conduct = if total.trap_hits > 0 {
            Conduct::FellIntoTrap
        } else if addresses.iter().any(|address| address.has_changed_name) {
            Conduct::CameBackUnderAnotherName
        } else if total.trespasses > 0 {
            Conduct::IgnoresRobotsTxt
        } else if total.robots_txt_reads > 0 {
            Conduct::ObeysRobotsTxt
        } else {
            Conduct::NeverReadRobotsTxt
        };
        Some(Self {
            name,
            conduct,
            total,
            addresses,
        })
    }
}

impl AddressRecord {
    fn of(row: &Row) -> rusqlite::Result<Self> {
        Ok(Self {
            address: row.get::<_, String>("address")?.parse().ok(),
            counts: Counts {
                first_seen: Time(row.get("first_seen")?),
                last_seen: Time(row.get("last_seen")?),
                requests: row.get("requests")?,
                refusals: row.get("refusals")?,
                robots_txt_reads: row.get("robots_txt_reads")?,
                trespasses: row.get("trespasses")?,
                trap_hits: row.get("trap_hits")?,
            },
            banned_until: row.get::<_, Option<_>>("until")?.map(Time),
            other_name: row.get("other_name")?,
            has_changed_name: row.get::<_, Option<i64>>("other_agent")?.is_some(),
        })
    }
}

impl Counts {
    fn plus(self, more: Self) -> Self {
        Self {
            first_seen: self.first_seen.min(more.first_seen),
            last_seen: self.last_seen.max(more.last_seen),
            requests: self.requests.saturating_add(more.requests),
            refusals: self.refusals.saturating_add(more.refusals),
            robots_txt_reads: self.robots_txt_reads.saturating_add(more.robots_txt_reads),
            trespasses: self.trespasses.saturating_add(more.trespasses),
            trap_hits: self.trap_hits.saturating_add(more.trap_hits),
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

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = Timestamp::from_millisecond(self.0).unwrap_or(Timestamp::MAX);
        write!(f, "{time:.0}")
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
