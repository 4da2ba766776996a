//! What robots did, in an SQLite file. Requests only add to a batch, which a thread writes. Repeats
//! are counted there, so a busy robot takes one entry.

mod file;
mod report;

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{mem, thread};

use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;
use rusqlite::Connection;
use tracing::{info, warn};

use super::bans::{Bans, MAX_BANS};
use super::{Milliseconds, now};
use crate::telemetry::Metrics;
use crate::util::BoxError;
use file::FileError;
pub(crate) use report::{AgentRecord, read};

/// The limit on distinct observations in one batch.
const MAX_ENTRIES: usize = 8192;
/// The limit on an agent's name in the ledger, in bytes.
const MAX_NAME_LENGTH: usize = 512;
const WRITE_INTERVAL: Duration = Duration::from_secs(1);
/// The time between two deletions of expired rows.
const EXPIRY_INTERVAL: Duration = Duration::from_hours(1);
/// The limit on the wait for the last write. A disk that hangs must not keep the process from
/// ending.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

/// The handle by which requests add to the ledger. Dropping it writes what is queued.
pub(crate) struct Ledger(Arc<SharedQueue>);

/// What requests share with the writer's thread.
struct SharedQueue {
    queue: Mutex<Queue>,
    has_changed: Condvar,
    lost: IntCounter,
}

/// The batch that is being filled, and how far the writer is from stopping.
#[derive(Default)]
struct Queue {
    batch: Batch,
    is_closing: bool,
    is_closed: bool,
}

/// The state of the thread that writes batches to the file.
struct LedgerWriter {
    path: PathBuf,
    bans: Option<Arc<Bans>>,
    /// `None` after a failure. The file is then opened anew, as it may have been replaced.
    connection: Option<Connection>,
    next_expiry: Instant,
}

/// What a client did, as far as the ledger cares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum RobotEvent {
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
pub(super) struct Observation {
    agent: Arc<str>,
    address: Option<IpAddr>,
    event: RobotEvent,
    /// If set, the event counts only if this agent is on record at this address already.
    may_be_a_person: bool,
}

/// An observation, how often it was made, and when first and last.
struct BatchEntry {
    observation: Observation,
    count: u32,
    first: Milliseconds,
    last: Milliseconds,
}

/// The observations and the bans that are written in one transaction.
#[derive(Default)]
struct Batch {
    /// In the order in which they were first made.
    entries: Vec<BatchEntry>,
    bans: HashMap<IpAddr, Milliseconds>,
    /// The index in `entries` of each observation that a repeat may still be added to.
    open: HashMap<Observation, usize>,
}

impl Ledger {
    /// Opens the ledger, and fills `bans` from it. A full disk or a lock does not stop the start.
    pub(super) fn open(
        path: PathBuf,
        bans: Option<Arc<Bans>>,
        metrics: Option<&Metrics>,
    ) -> Result<Self, BoxError> {
        let mut writer = LedgerWriter::new(path, bans);
        match writer.write(&Batch::default()) {
            Ok(()) => {}
            Err(error) if error.is_transient() => warn!("{}", error.about(&writer.path)),
            Err(error) => return Err(error.about(&writer.path).into()),
        }
        let lost = IntCounter::new(
            "camo_robot_ledger_dropped_total",
            "Requests that the ledger of robots could not record.",
        )?;
        let shared = Arc::new(SharedQueue {
            queue: Mutex::default(),
            has_changed: Condvar::new(),
            lost: Metrics::adopt(metrics, lost)?,
        });
        let ledger = Self(Arc::clone(&shared));
        thread::Builder::new()
            .name("ledger".into())
            .spawn(move || writer.run(&shared))?;
        Ok(ledger)
    }

    /// Fails where [`open`](Self::open) would, and writes nothing.
    pub(crate) fn check(path: PathBuf) -> Result<(), BoxError> {
        match file::check(&path) {
            Err(error) if !error.is_transient() => Err(error.about(&path).into()),
            _ => Ok(()),
        }
    }

    /// Blocks until what is queued has been written.
    pub(crate) fn close(&self) {
        let mut queue = self.0.queue.lock();
        if mem::replace(&mut queue.is_closing, true) {
            return;
        }
        let has_changed = &self.0.has_changed;
        has_changed.notify_all();
        has_changed.wait_while_for(&mut queue, |queue| !queue.is_closed, CLOSE_TIMEOUT);
    }

    pub(super) fn note(&self, observation: Observation) {
        let now = now();
        let batch = &mut self.0.queue.lock().batch;
        if !batch.add(observation, now) {
            self.0.lost.inc();
        } else if batch.is_urgent() {
            self.0.has_changed.notify_all();
        }
    }

    pub(super) fn note_ban(&self, address: IpAddr, until: Milliseconds) {
        self.0.queue.lock().batch.add_ban(address, until);
        self.0.has_changed.notify_all();
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        self.close();
    }
}

impl LedgerWriter {
    fn new(path: PathBuf, bans: Option<Arc<Bans>>) -> Self {
        Self {
            path,
            bans,
            connection: None,
            next_expiry: Instant::now(),
        }
    }

    fn run(mut self, shared: &SharedQueue) {
        let mut is_closing = false;
        while !is_closing {
            let was_healthy = self.connection.is_some();
            let mut queue = shared.queue.lock();
            let may_wait = |queue: &mut Queue| {
                let is_urgent = was_healthy && queue.batch.is_urgent();
                !queue.is_closing && !is_urgent
            };
            shared
                .has_changed
                .wait_while_for(&mut queue, may_wait, WRITE_INTERVAL);
            is_closing = queue.is_closing;
            let batch = mem::take(&mut queue.batch);
            drop(queue);
            if batch.is_empty() && was_healthy && Instant::now() < self.next_expiry {
                continue;
            }
            match self.write(&batch) {
                Ok(()) if was_healthy => {}
                Ok(()) => info!("The ledger of robots is being written again"),
                Err(error) => {
                    let error = error.about(&self.path);
                    if is_closing {
                        warn!(bans = batch.bans.len(), "{error}; what was queued is lost");
                    } else if was_healthy {
                        warn!("{error}; its entries are lost until that passes");
                    }
                    shared.lost.inc_by(batch.request_count());
                    shared.queue.lock().batch.keep_bans_of(batch);
                }
            }
        }
        self.connection = None;
        shared.queue.lock().is_closed = true;
        shared.has_changed.notify_all();
    }

    fn write(&mut self, batch: &Batch) -> Result<(), FileError> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => file::open_for_writing(&self.path, self.bans.as_deref())?,
        };
        let transaction = file::begin_writing(&mut connection)?;
        file::write_batch(&transaction, batch)?;
        let is_time_to_expire = self.next_expiry <= Instant::now();
        if is_time_to_expire {
            file::expire(&transaction, self.bans.as_deref())?;
        }
        transaction.commit()?;
        if is_time_to_expire {
            self.next_expiry = Instant::now() + EXPIRY_INTERVAL;
        }
        self.connection = Some(connection);
        Ok(())
    }
}

impl Observation {
    pub(super) fn new(
        agent: &[u8],
        address: Option<IpAddr>,
        event: RobotEvent,
        may_be_a_person: bool,
    ) -> Self {
        let agent = String::from_utf8_lossy(agent);
        let (agent, _) = agent.split_at(agent.floor_char_boundary(MAX_NAME_LENGTH));
        Self {
            agent: agent.into(),
            address,
            event,
            may_be_a_person,
        }
    }
}

impl Batch {
    /// Adds an observation. False if the batch is full.
    fn add(&mut self, observation: Observation, now: Milliseconds) -> bool {
        if let Some(&index) = self.open.get(&observation)
            && let Some(entry) = self.entries.get_mut(index)
        {
            entry.count = entry.count.saturating_add(1);
            entry.last = now;
            return true;
        }
        if self.entries.len() >= MAX_ENTRIES {
            return false;
        }
        // A request means something else after robots.txt was read, so it must not join an earlier
        // entry.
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
        true
    }

    fn add_ban(&mut self, address: IpAddr, until: Milliseconds) {
        if self.bans.len() < MAX_BANS {
            let end = self.bans.entry(address).or_default();
            *end = until.max(*end);
        }
    }

    fn keep_bans_of(&mut self, unwritten: Self) {
        for (address, until) in unwritten.bans {
            self.add_ban(address, until);
        }
    }

    fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.bans.is_empty()
    }

    fn is_urgent(&self) -> bool {
        self.entries.len() >= MAX_ENTRIES / 2 || !self.bans.is_empty()
    }

    fn request_count(&self) -> u64 {
        let counts = self.entries.iter().map(|entry| u64::from(entry.count));
        counts.sum()
    }
}

#[cfg(test)]
mod tests;
