//! The keys in force: one from a flag, and any number from a file that can be read again.

use std::fs::File;
use std::path::{Path, PathBuf};

use tracing::warn;

use super::claim::SignedPath;
use super::key::{BadSignature, Key, Verified};
use crate::files::{Line, Lines, ReadError, ReloadTrigger, Reloadable};
use crate::util::BoxError;

/// The limit on keys in a file. A wrong signature costs one HMAC for each.
const MAX_KEYS: usize = 100;

/// The keys that are accepted. There is at least one, and the first signs.
pub(crate) struct Keyring(Reloadable<Vec<Key>>);

/// Why there is no keyring.
#[derive(Debug, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("no key: set CAMOD_KEY or GOCAMO_HMAC, or pass --key or --key-file")]
    Missing,
    #[error("cannot use --key-file {}: {cause}", path.display())]
    File { path: PathBuf, cause: KeyFileError },
}

/// Why a key file cannot be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum KeyFileError {
    #[error(transparent)]
    ReadError(#[from] ReadError),
    #[error("line {0} is not UTF-8; a key in a file is text")]
    Encoding(u32),
    #[error("it holds no key; write one on each line")]
    Empty,
    #[error("it holds more than {MAX_KEYS} keys")]
    TooMany,
}

impl Keyring {
    pub(crate) fn load(fixed: Option<Key>, file: Option<PathBuf>) -> Result<Self, BoxError> {
        if fixed.is_none() && file.is_none() {
            return Err(KeyError::Missing.into());
        }
        let keys = Reloadable::load(Vec::from_iter(file.clone()), move || {
            let mut keys = Vec::from_iter(fixed.clone());
            if let Some(path) = &file {
                keys.extend(read(path).map_err(|cause| KeyError::File {
                    path: path.clone(),
                    cause,
                })?);
            }
            Ok(keys)
        });
        keys.map(Self)
    }

    pub(crate) fn fixed(keys: Vec<Key>) -> Option<Self> {
        (!keys.is_empty()).then(|| Self(Reloadable::fixed(keys.into())))
    }

    pub(crate) fn reload(&self, trigger: ReloadTrigger) -> Option<Result<(), BoxError>> {
        self.0.reload(trigger)
    }

    pub(crate) fn count(&self) -> usize {
        self.0.current().len()
    }

    /// The id of each key, in their order.
    pub(crate) fn ids(&self) -> String {
        Vec::from_iter(self.0.current().iter().map(Key::id)).join(" ")
    }

    /// The key to sign with.
    pub(crate) fn first(&self) -> Result<Key, KeyError> {
        self.0.current().first().cloned().ok_or(KeyError::Missing)
    }

    /// A tag over some fields, by the first key.
    pub(crate) fn tag(&self, fields: &[&[u8]]) -> Option<String> {
        Some(self.0.current().first()?.tag(fields))
    }

    pub(crate) fn verify_tag(&self, fields: &[&[u8]], tag: &str) -> bool {
        self.0
            .current()
            .iter()
            .any(|key| key.verify_tag(fields, tag))
    }

    pub(crate) fn verify(&self, signed: &SignedPath) -> Result<Verified, BadSignature> {
        signed.verify(&self.0.current())
    }
}

fn read(path: &Path) -> Result<Vec<Key>, KeyFileError> {
    let mut keys = Vec::new();
    let mut error = None;
    Lines::of(File::open(path).map_err(ReadError::Io)?)?.for_each(
        |Line { number, text: line }| {
            let Ok(key) = Key::new(line) else {
                return;
            };
            if line.contains(char::REPLACEMENT_CHARACTER) {
                error.get_or_insert(KeyFileError::Encoding(number));
            } else if keys.len() == MAX_KEYS {
                error.get_or_insert(KeyFileError::TooMany);
            } else {
                if line.starts_with('#') {
                    warn!(
                        "{}:{number}: a key file has no comments, so this line is a key",
                        path.display()
                    );
                }
                keys.push(key);
            }
        },
    )?;
    match error {
        Some(error) => Err(error),
        None if keys.is_empty() => Err(KeyFileError::Empty),
        None => Ok(keys),
    }
}
