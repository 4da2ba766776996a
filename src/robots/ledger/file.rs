//! The ledger's file: making sure that it is ours before anything touches it, adding a batch to its
//! tables, and keeping them small.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{self, Path};
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{
    Connection, ErrorCode, OpenFlags, OptionalExtension, Transaction, TransactionBehavior, params,
};

use super::{Batch, BatchEntry, RobotEvent};
use crate::files::check_can_create;
use crate::robots::bans::{Bans, MAX_BANS};
use crate::robots::{Milliseconds, address_text, now};
use crate::util::Printable;

/// The number by which SQLite's header marks the file as a ledger.
const APPLICATION_ID: u32 = u32::from_be_bytes(*b"camo");
/// The version of the schema. A new one needs a migration from each older one, and a fixture in the
/// tests.
const VERSION: u32 = 1;
const SCHEMA: &str = include_str!("schema.sql");

/// The first bytes of every SQLite file.
const MAGIC: &[u8] = b"SQLite format 3\0";
/// The length of SQLite's file header.
const HEADER_LENGTH: u64 = 100;
/// Where that header holds the schema's version.
const VERSION_OFFSET: usize = 60;
/// Where that header holds the application's id.
const APPLICATION_ID_OFFSET: usize = 68;

/// How long the writer waits for SQLite's lock.
const WRITE_BUSY_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a report waits for SQLite's lock, which is longer than the writer holds it.
const READ_BUSY_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) const DAY: Milliseconds = 24 * 3600 * 1000;
/// How long a row is kept after its agent was last seen.
const LIFETIME: Milliseconds = 30 * DAY;
/// The limit on rows of `visits`, each of which is one agent at one address.
pub(super) const MAX_VISITS: u32 = 20_000;

/// Why the ledger's file cannot be used.
#[derive(Debug, thiserror::Error)]
pub(super) enum FileError {
    #[error("it is not a ledger of camod's, and was left as it is; name a new file")]
    Foreign,
    #[error(
        "its schema is version {0}, from a newer camod; this one reads version {VERSION}, and left it as it is"
    )]
    Newer(u32),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is damaged ({0}); move it away to begin a new one")]
    Damaged(rusqlite::Error),
    #[error(transparent)]
    Sqlite(rusqlite::Error),
}

impl From<rusqlite::Error> for FileError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => Self::Damaged(error),
            _ => Self::Sqlite(error),
        }
    }
}

impl FileError {
    /// The message for the operator, which names the file.
    pub(super) fn about(&self, path: &Path) -> String {
        let cause = self.to_string();
        format!(
            "cannot use --robot-db {}: {}",
            path.display(),
            Printable(&cause)
        )
    }

    pub(super) fn is_transient(&self) -> bool {
        match self {
            Self::Foreign | Self::Newer(_) | Self::Damaged(_) => false,
            Self::Io(error) => matches!(
                error.kind(),
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded
            ),
            // The journal cannot be opened on a disk with no free inode.
            Self::Sqlite(error) => matches!(
                error.sqlite_error_code(),
                Some(
                    ErrorCode::DatabaseBusy
                        | ErrorCode::DiskFull
                        | ErrorCode::CannotOpen
                        | ErrorCode::SystemIoFailure
                )
            ),
        }
    }
}

/// Opens or creates the file, and fills `bans` from it.
pub(super) fn open_for_writing(path: &Path, bans: Option<&Bans>) -> Result<Connection, FileError> {
    let mut options = File::options();
    // The ledger holds addresses, so only its owner may read it.
    options.read(true).write(true).create(true).mode(0o600);
    check_header(options.open(path)?)?;
    let ledger = connect(path, WRITE_BUSY_TIMEOUT)?;
    if let Some(bans) = bans
        && !is_new(&ledger)?
    {
        let mut query = ledger.prepare("SELECT address, until FROM bans")?;
        for ban in query.query_map([], |row| row.try_into())? {
            let (address, until): (String, Milliseconds) = ban?;
            if let Ok(address) = address.parse() {
                bans.restore(address, until);
            }
        }
    }
    Ok(ledger)
}

pub(super) fn open_for_report(path: &Path) -> Result<Connection, FileError> {
    let mut options = File::options();
    options.read(true).custom_flags(libc::O_NONBLOCK);
    check_header(options.open(path)?)?;
    connect(path, READ_BUSY_TIMEOUT)
}

/// Fails where opening the file and writing to it would, and writes nothing.
pub(super) fn check(path: &Path) -> Result<(), FileError> {
    // Even a ledger that is there needs its journal made.
    check_can_create(path)?;
    match File::options().read(true).write(true).open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        file => check_header(file?)?,
    }
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY;
    let connection = Connection::open_with_flags(path::absolute(path)?, flags)?;
    connection.busy_timeout(READ_BUSY_TIMEOUT)?;
    match read_tables(&connection) {
        // A start would undo what a killed process has left half done.
        Err(FileError::Sqlite(error)) if error.sqlite_error_code() == Some(ErrorCode::ReadOnly) => {
            Ok(())
        }
        outcome => outcome,
    }
}

/// Reads every table through, to find damage.
fn read_tables(ledger: &Connection) -> Result<(), FileError> {
    if !is_new(ledger)? {
        for table in ["agents", "visits", "bans"] {
            let query = format!("SELECT count(*) FROM {table} NOT INDEXED");
            ledger.query_row(&query, [], |_| Ok(()))?;
        }
    }
    Ok(())
}

/// Begins a transaction, and makes the tables if the file is new.
pub(super) fn begin_writing(connection: &mut Connection) -> Result<Transaction<'_>, FileError> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    if is_new(&transaction)? {
        transaction.execute_batch(SCHEMA)?;
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
    }
    // Even an empty batch writes, so that a folder in which no journal can be made is noticed at
    // the start.
    transaction.pragma_update(None, "user_version", VERSION)?;
    Ok(transaction)
}

/// Whether the file is still empty. It fails for one that is neither that nor a ledger.
pub(super) fn is_new(connection: &Connection) -> Result<bool, FileError> {
    let pragma = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i32>(0));
    let application = pragma("application_id")?.cast_unsigned();
    let version = pragma("user_version")?.cast_unsigned();
    let schema_changes = pragma("schema_version")?;
    if application == 0 && version == 0 && schema_changes == 0 {
        return Ok(true);
    }
    validate(application, version)?;
    Ok(false)
}

fn validate(application: u32, version: u32) -> Result<(), FileError> {
    match (application, version) {
        (APPLICATION_ID, VERSION) => Ok(()),
        (APPLICATION_ID, 1..) => Err(FileError::Newer(version)),
        _ => Err(FileError::Foreign),
    }
}

/// Checks that the file is a ledger before SQLite opens it, which would roll back another program's
/// journal.
fn check_header(file: File) -> Result<(), FileError> {
    if !file.metadata()?.is_file() {
        return Err(FileError::Foreign);
    }
    let mut header = Vec::new();
    file.take(HEADER_LENGTH).read_to_end(&mut header)?;
    if header.is_empty() {
        return Ok(());
    }
    let number = |offset| Some(u32::from_be_bytes(*header.get(offset..)?.first_chunk()?));
    match number(APPLICATION_ID_OFFSET).zip(number(VERSION_OFFSET)) {
        Some((application, version)) if header.starts_with(MAGIC) => validate(application, version),
        _ => Err(FileError::Foreign),
    }
}

/// Opens the file for writing, even for a report, which may have to undo what a killed process left
/// half done.
fn connect(path: &Path, busy_timeout: Duration) -> Result<Connection, FileError> {
    // SQLite gives a meaning to relative names such as `:memory:`.
    let path = path::absolute(path)?;
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.busy_timeout(busy_timeout)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    // A container may have no folder for temporary files.
    connection.pragma_update(None, "temp_store", "MEMORY")?;
    Ok(connection)
}

pub(super) fn write_batch(ledger: &Connection, batch: &Batch) -> rusqlite::Result<()> {
    for entry in &batch.entries {
        add(ledger, entry)?;
    }
    let mut ban = ledger.prepare_cached("INSERT OR REPLACE INTO bans VALUES (?1, ?2)")?;
    for (address, until) in &batch.bans {
        ban.execute(params![address.to_string(), until])?;
    }
    trim(ledger)
}

/// Deletes what has expired, and cuts each ban to today's length.
pub(super) fn expire(ledger: &Connection, bans: Option<&Bans>) -> rusqlite::Result<()> {
    let now = now();
    ledger.execute("DELETE FROM bans WHERE until <= ?1", [now])?;
    if let Some(bans) = bans {
        let latest_end = bans.latest_end();
        ledger.execute("UPDATE bans SET until = ?1 WHERE until > ?1", [latest_end])?;
    }
    ledger.execute("DELETE FROM visits WHERE last_seen < ?1", [now - LIFETIME])?;
    forget_agents_without_visits(ledger)
}

fn add(ledger: &Connection, entry: &BatchEntry) -> rusqlite::Result<()> {
    let observation = &entry.observation;
    let address = address_text(observation.address);
    let known: Option<(i64, bool)> = ledger
        .prepare_cached(
            "SELECT id, told_to_stay_out FROM agents JOIN visits ON agent = id WHERE name = ?1 AND address = ?2",
        )?
        .query_row([&*observation.agent, &address], |row| row.try_into())
        .optional()?;
    let (agent, was_told) = match known {
        Some(known) => known,
        None if observation.may_be_a_person => return Ok(()),
        None => introduce(ledger, entry, &address)?,
    };
    let is_read = matches!(observation.event, RobotEvent::ReadRobotsTxt { .. });
    let is_turned_away = match observation.event {
        RobotEvent::ReadRobotsTxt { stay_out } => stay_out,
        RobotEvent::Requested => false,
        RobotEvent::Refused | RobotEvent::Trespassed | RobotEvent::FellIntoTrap => true,
    };
    if is_read {
        // Being allowed at one address does not undo a `Disallow: /` that was read at another.
        ledger
            .prepare_cached(
                "UPDATE agents SET told_to_stay_out = ?2 WHERE id = ?1 AND (?2 OR (
                     SELECT last_turned_away NOTNULL FROM visits WHERE agent = ?1 AND address = ?3
                 ))",
            )?
            .execute(params![agent, is_turned_away, address])?;
    }
    let count_if = |condition: bool| if condition { entry.count } else { 0 };
    ledger
        .prepare_cached(
            "UPDATE visits SET last_seen = max(last_seen, ?3), requests = requests + ?4, refusals = refusals + ?5,
                 robots_txt_reads = robots_txt_reads + ?6, trespasses = trespasses + ?7, trap_hits = trap_hits + ?8,
                 last_turned_away = coalesce(?9, last_turned_away)
             WHERE agent = ?1 AND address = ?2",
        )?
        .execute(params![
            agent,
            address,
            entry.last,
            count_if(!is_read),
            count_if(!is_read && is_turned_away),
            count_if(is_read),
            count_if(observation.event == RobotEvent::Trespassed && was_told),
            count_if(observation.event == RobotEvent::FellIntoTrap),
            is_turned_away.then_some(entry.last),
        ])?;
    Ok(())
}

/// Adds the row of an agent at a new address. A new name at an address that was turned away within
/// a day is taken for the same robot.
fn introduce(
    ledger: &Connection,
    entry: &BatchEntry,
    address: &str,
) -> rusqlite::Result<(i64, bool)> {
    let (agent, was_told) = ledger
        .prepare_cached(
            "INSERT INTO agents (name) VALUES (?1)
             ON CONFLICT (name) DO UPDATE SET name = name RETURNING id, told_to_stay_out",
        )?
        .query_row([&*entry.observation.agent], |row| row.try_into())?;
    let predecessor: Option<i64> = ledger
        .prepare_cached(
            "UPDATE visits SET other_agent = ?1 WHERE address = ?2 AND agent = (
                 SELECT agent FROM visits WHERE address = ?2 AND address != '' AND last_turned_away > ?3
                 ORDER BY last_turned_away DESC LIMIT 1
             ) RETURNING agent",
        )?
        .query_row(params![agent, address, entry.first - DAY], |row| row.get(0))
        .optional()?;
    ledger
        .prepare_cached("INSERT INTO visits (agent, address, first_seen, last_seen, other_agent) VALUES (?1, ?2, ?3, ?3, ?4)")?
        .execute(params![agent, address, entry.first, predecessor])?;
    Ok((agent, was_told))
}

/// Deletes the rows beyond the limits. Agents that were seen once go first, so that a flood of
/// made-up names does not push out real robots.
fn trim(ledger: &Connection) -> rusqlite::Result<()> {
    let (visits, bans): (u32, u32) = ledger.query_row(
        "SELECT (SELECT count(*) FROM visits), (SELECT count(*) FROM bans)",
        [],
        |row| row.try_into(),
    )?;
    if visits > MAX_VISITS {
        ledger.execute(
            "DELETE FROM visits WHERE (agent, address) IN (
                 SELECT agent, address FROM visits ORDER BY requests + robots_txt_reads > 1, last_seen LIMIT ?1
             )",
            [visits - MAX_VISITS / 10 * 9],
        )?;
        forget_agents_without_visits(ledger)?;
    }
    if bans > MAX_BANS as u32 {
        ledger.execute(
            "DELETE FROM bans WHERE address IN (SELECT address FROM bans ORDER BY until LIMIT ?1)",
            [bans - MAX_BANS as u32],
        )?;
    }
    Ok(())
}

fn forget_agents_without_visits(ledger: &Connection) -> rusqlite::Result<()> {
    ledger.execute_batch("DELETE FROM agents WHERE id NOT IN (SELECT agent FROM visits)")
}
