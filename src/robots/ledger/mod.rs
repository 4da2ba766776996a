//! What robots did, in an SQLite file. Requests only add to a `batch`, which a thread writes.

mod batch;
mod file;
mod report;
mod write;

use std::mem;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;
use rusqlite::Connection;
use tracing::{info, warn};

use super::bans::Bans;
use super::clock::{Milliseconds, now};
use crate::telemetry::Metrics;
use crate::util::BoxError;
use batch::Batch;
pub(super) use batch::{Observation, RobotEvent};
use file::{LedgerError, LedgerFileError};
pub(crate) use report::{AgentRecord, Counts, read};

const WRITE_INTERVAL: Duration = Duration::from_secs(1);
/// The time between two deletions of expired rows.
const EXPIRY_INTERVAL: Duration = Duration::from_secs(3600);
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

impl Ledger {
    /// Opens the ledger, and fills `bans` from it. A full disk or a lock does not stop the start.
    pub(crate) fn open(
        path: PathBuf,
        bans: Option<Arc<Bans>>,
        metrics: Option<&Metrics>,
    ) -> Result<Self, BoxError> {
        let mut writer = LedgerWriter {
            path,
            bans,
            connection: None,
            next_expiry: Instant::now(),
        };
        match writer.write(&Batch::default()) {
            Err(error) if error.cause.is_transient() => warn!("{error}"),
            outcome => outcome?,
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
            Err(cause) if !cause.is_transient() => Err(LedgerError { path, cause }.into()),
            _ => Ok(()),
        }
    }

    /// Blocks until what is queued has been written.
    pub(crate) fn close(&self) {
        let mut queue = self.0.queue.lock();
        if mem::replace(&mut queue.is_closing, true) {
            return;
        }
        self.0.has_changed.notify_all();
        self.0
            .has_changed
            .wait_while_for(&mut queue, |queue| !queue.is_closed, CLOSE_TIMEOUT);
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
    fn run(mut self, shared: &SharedQueue) {
        let mut is_closing = false;
        while !is_closing {
            let was_healthy = self.connection.is_some();
            let mut queue = shared.queue.lock();
            let may_wait =
                |queue: &mut Queue| !(queue.is_closing || was_healthy && queue.batch.is_urgent());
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

    fn write(&mut self, batch: &Batch) -> Result<(), LedgerError> {
        self.try_to_write(batch).map_err(|cause| LedgerError {
            path: self.path.clone(),
            cause,
        })
    }

    fn try_to_write(&mut self, batch: &Batch) -> Result<(), LedgerFileError> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => {
                let connection = file::open_or_create(&self.path)?;
                if let Some(bans) = &self.bans {
                    report::each_ban(&connection, |address, until| bans.restore(address, until))?;
                }
                connection
            }
        };
        let transaction = file::begin_writing(&mut connection)?;
        write::batch(&transaction, batch)?;
        let is_time_to_expire = self.next_expiry <= Instant::now();
        if is_time_to_expire {
            write::expire(&transaction, now())?;
            if let Some(bans) = &self.bans {
                write::shorten_bans(&transaction, bans.latest_end())?;
            }
        }
        transaction.commit()?;
        if is_time_to_expire {
            self.next_expiry = Instant::now() + EXPIRY_INTERVAL;
        }
        self.connection = Some(connection);
        Ok(())
    }
}

#[cfg(test)]
mod tests;
