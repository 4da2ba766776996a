//! Opening the file, and making sure that it is ours before anything touches it.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, Transaction, TransactionBehavior};

use crate::files::check_can_create;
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

/// Why the ledger's file cannot be used.
#[derive(Debug, thiserror::Error)]
pub(super) enum LedgerFileError {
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

/// A [`LedgerFileError`], with the name of the file.
#[derive(Debug, thiserror::Error)]
#[error("cannot use --robot-db {}: {}", path.display(), Printable(&cause.to_string()))]
pub(crate) struct LedgerError {
    pub(super) path: PathBuf,
    pub(super) cause: LedgerFileError,
}

impl From<rusqlite::Error> for LedgerFileError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => Self::Damaged(error),
            _ => Self::Sqlite(error),
        }
    }
}

impl LedgerFileError {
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

pub(super) fn open_or_create(path: &Path) -> Result<Connection, LedgerFileError> {
    // The ledger holds addresses, so only its owner may read it.
    let mut options = OpenOptions::new();
    check_header(
        options
            .read(true)
            .write(true)
            .create(true)
            .mode(0o600)
            .open(path)?,
    )?;
    connect(path, WRITE_BUSY_TIMEOUT)
}

pub(super) fn open(path: &Path) -> Result<Connection, LedgerFileError> {
    check_header(
        OpenOptions::new()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(path)?,
    )?;
    connect(path, READ_BUSY_TIMEOUT)
}

/// Fails where opening the file and writing to it would, and writes nothing.
pub(super) fn check(path: &Path) -> Result<(), LedgerFileError> {
    // Even a ledger that is there needs its journal made.
    check_can_create(path)?;
    match OpenOptions::new().read(true).write(true).open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        file => check_header(file?)?,
    }
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY;
    let connection = Connection::open_with_flags(std::path::absolute(path)?, flags)?;
    connection.busy_timeout(READ_BUSY_TIMEOUT)?;
    let read_tables = || -> Result<(), LedgerFileError> {
        if !is_new(&connection)? {
            for table in ["agents", "visits", "bans"] {
                connection.query_row(
                    &format!("SELECT count(*) FROM {table} NOT INDEXED"),
                    [],
                    |_| Ok(()),
                )?;
            }
        }
        Ok(())
    };
    match read_tables() {
        // A start would undo what a killed process has left half done.
        Err(LedgerFileError::Sqlite(error))
            if error.sqlite_error_code() == Some(ErrorCode::ReadOnly) =>
        {
            Ok(())
        }
        outcome => outcome,
    }
}

/// Begins a transaction, and makes the tables if the file is new.
pub(super) fn begin_writing(
    connection: &mut Connection,
) -> Result<Transaction<'_>, LedgerFileError> {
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
pub(super) fn is_new(connection: &Connection) -> Result<bool, LedgerFileError> {
    let number = |name| {
        connection
            .pragma_query_value(None, name, |row| row.get::<_, i32>(0))
            .map(i32::cast_unsigned)
    };
    match (
        number("application_id")?,
        number("user_version")?,
        number("schema_version")?,
    ) {
        (0, 0, 0) => Ok(true),
        (application, version, _) => validate(application, version).map(|()| false),
    }
}

fn validate(application: u32, version: u32) -> Result<(), LedgerFileError> {
    match (application, version) {
        (APPLICATION_ID, VERSION) => Ok(()),
        (APPLICATION_ID, 1..) => Err(LedgerFileError::Newer(version)),
        _ => Err(LedgerFileError::Foreign),
    }
}

/// Checks that the file is a ledger before SQLite opens it, which would roll back another program's
/// journal.
fn check_header(file: File) -> Result<(), LedgerFileError> {
    if !file.metadata()?.is_file() {
        return Err(LedgerFileError::Foreign);
    }
    let mut header = Vec::new();
    file.take(HEADER_LENGTH).read_to_end(&mut header)?;
    let number = |offset| Some(u32::from_be_bytes(*header.get(offset..)?.first_chunk()?));
    match number(APPLICATION_ID_OFFSET).zip(number(VERSION_OFFSET)) {
        _ if header.is_empty() => Ok(()),
        Some((application, version)) if header.starts_with(MAGIC) => validate(application, version),
        _ => Err(LedgerFileError::Foreign),
    }
}

/// Opens the file for writing, even for a report, which may have to undo what a killed process left
/// half done.
fn connect(path: &Path, busy_timeout: Duration) -> Result<Connection, LedgerFileError> {
    // SQLite gives a meaning to relative names such as `:memory:`.
    let connection = Connection::open_with_flags(
        std::path::absolute(path)?,
        OpenFlags::SQLITE_OPEN_READ_WRITE,
    )?;
    connection.busy_timeout(busy_timeout)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    // A container may have no folder for temporary files.
    connection.pragma_update(None, "temp_store", "MEMORY")?;
    Ok(connection)
}
