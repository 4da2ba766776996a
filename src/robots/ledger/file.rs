//! Opening the file, and making sure that it is ours before anything touches it.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, Transaction, TransactionBehavior};

use crate::util::Printable;

const APPLICATION_ID: u32 = u32::from_be_bytes(*b"camo");
/// A new version needs a migration from each older one, and a fixture in the tests.
const VERSION: u32 = 1;
const SCHEMA: &str = include_str!("schema.sql");

/// The header of an SQLite file, and where it holds those two numbers.
const MAGIC: &[u8] = b"SQLite format 3\0";
const HEADER_LENGTH: u64 = 100;
const VERSION_OFFSET: usize = 60;
const APPLICATION_ID_OFFSET: usize = 68;

/// How long a lock is waited for. The writer holds one for less than a report waits.
const WRITE_BUSY_TIMEOUT: Duration = Duration::from_millis(500);
const READ_BUSY_TIMEOUT: Duration = Duration::from_secs(10);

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

/// A fault, with the name of its file.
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
    // It holds addresses, so other users have no business with it.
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

/// Makes the tables if the file is new.
pub(super) fn begin_writing(
    connection: &mut Connection,
) -> Result<Transaction<'_>, LedgerFileError> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    if is_new(&transaction)? {
        transaction.execute_batch(SCHEMA)?;
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
    }
    // Even an empty batch writes, so that the start finds a folder that takes no journal.
    transaction.pragma_update(None, "user_version", VERSION)?;
    Ok(transaction)
}

/// Fails for a file that is neither new nor ours.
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

/// SQLite itself would roll back a stranger's journal before it told us whose file this is.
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

/// A report may write too, to undo what a killed process left half done.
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
