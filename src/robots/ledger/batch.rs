//! The observations that wait to be written. Repeats are counted, so a busy robot takes one entry.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use crate::robots::bans::MAX_BANS;
use crate::robots::clock::Milliseconds;

/// The limit on distinct observations in one batch.
pub(super) const MAX_ENTRIES: usize = 8192;
/// The limit on an agent's name in the ledger, in bytes.
const MAX_NAME_LENGTH: usize = 512;

/// What a client did, as far as the ledger cares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::robots) enum RobotEvent {
    ReadRobotsTxt {
        stay_out: bool,
    },
    Requested,
    /// Asked for a restricted target, of which robots.txt cannot warn.
    Refused,
    /// Asked although its robots.txt says to stay out.
    Trespassed,
    FellIntoTrap,
}

/// An event, and the agent and the address that caused it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(in crate::robots) struct Observation {
    pub(super) agent: Arc<str>,
    pub(super) address: Option<IpAddr>,
    pub(super) event: RobotEvent,
    /// If set, the event counts only if this agent is on record at this address already.
    pub(super) may_be_a_person: bool,
}

impl Observation {
    pub(in crate::robots) fn new(
        agent: &[u8],
        address: Option<IpAddr>,
        event: RobotEvent,
        may_be_a_person: bool,
    ) -> Self {
        let agent = String::from_utf8_lossy(agent);
        let agent = agent
            .get(..agent.floor_char_boundary(MAX_NAME_LENGTH))
            .unwrap_or_default();
        Self {
            agent: agent.into(),
            address,
            event,
            may_be_a_person,
        }
    }
}

/// An observation, how often it was made, and when first and last.
pub(super) struct BatchEntry {
    pub(super) observation: Observation,
    pub(super) count: u32,
    pub(super) first: Milliseconds,
    pub(super) last: Milliseconds,
}

/// The observations and the bans that are written in one transaction.
#[derive(Default)]
pub(super) struct Batch {
    /// In the order in which they were first made.
    pub(super) entries: Vec<BatchEntry>,
    pub(super) bans: HashMap<IpAddr, Milliseconds>,
    /// The index in `entries` of each observation that a repeat may still be added to.
    open: HashMap<Observation, usize>,
}

impl Batch {
    /// Adds an observation. False if the batch is full.
    pub(super) fn add(&mut self, observation: Observation, now: Milliseconds) -> bool {
        if let Some(entry) = self
            .open
            .get(&observation)
            .and_then(|&index| self.entries.get_mut(index))
        {
            entry.count = entry.count.saturating_add(1);
            entry.last = now;
        } else if self.entries.len() < MAX_ENTRIES {
            // A request means something else after robots.txt was read, so it must not join an
            // earlier entry.
            if matches!(observation.event, RobotEvent::ReadRobotsTxt { .. }) {
                self.open.clear();
            }
            self.open.insert(observation.clone(), self.entries.len());
            self.entries.push(BatchEntry {
                observation,
                count: 1,
                first: now,
                last: now,
            });
        } else {
            return false;
        }
        true
    }

    pub(super) fn add_ban(&mut self, address: IpAddr, until: Milliseconds) {
        if self.bans.len() < MAX_BANS {
            let end = self.bans.entry(address).or_default();
            *end = until.max(*end);
        }
    }

    pub(super) fn keep_bans_of(&mut self, unwritten: Self) {
        for (address, until) in unwritten.bans {
            self.add_ban(address, until);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.bans.is_empty()
    }

    pub(super) fn is_urgent(&self) -> bool {
        self.entries.len() >= MAX_ENTRIES / 2 || !self.bans.is_empty()
    }

    pub(super) fn request_count(&self) -> u64 {
        self.entries
            .iter()
            .map(|entry| u64::from(entry.count))
            .sum()
    }
}
