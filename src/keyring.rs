//! The keys in force: one from a flag, and any number from a file that can be read again.

use std::fs::File;
use std::path::{Path, PathBuf};

use tracing::warn;

use crate::lines::{Line, Lines, Unreadable};
use crate::live::{Failure, Live, Occasion};
use crate::signature::{BadSignature, Key, SignedPath, Verified};

/// A wrong signature costs one HMAC for each key.
const MOST_KEYS: usize = 100;

pub(crate) struct Keyring(Live<Vec<Key>>);

#[derive(Debug, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("no key: set CAMOD_KEY or GOCAMO_HMAC, or pass --key or --key-file")]
    Missing,
    #[error("cannot use --key-file {}: {cause}", path.display())]
    File { path: PathBuf, cause: FileFault },
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum FileFault {
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
    #[error("line {0} is not UTF-8; a key in a file is text")]
    Encoding(u32),
    #[error("it holds no key; write one on each line")]
    Empty,
    #[error("it holds more than {MOST_KEYS} keys")]
    TooMany,
}

impl Keyring {
    pub(crate) fn load(fixed: Option<Key>, file: Option<PathBuf>) -> Result<Self, Failure> {
        if fixed.is_none() && file.is_none() {
            return Err(KeyError::Missing.into());
        }
        let keys = Live::load(Vec::from_iter(file.clone()), move || {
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
        (!keys.is_empty()).then(|| Self(Live::fixed(keys.into())))
    }

    pub(crate) fn reload(&self, occasion: Occasion) -> Option<Result<(), Failure>> {
        self.0.reload(occasion)
    }

    pub(crate) fn count(&self) -> usize {
        self.0.current().len()
    }

    /// The key to sign with.
    pub(crate) fn first(&self) -> Result<Key, KeyError> {
        self.0.current().first().cloned().ok_or(KeyError::Missing)
    }

    /// By the first key. A keyring is never empty.
    pub(crate) fn seal(&self, facts: &[&[u8]]) -> Option<String> {
        Some(self.0.current().first()?.seal(facts))
    }

    pub(crate) fn have_sealed(&self, facts: &[&[u8]], seal: &str) -> bool {
        self.0
            .current()
            .iter()
            .any(|key| key.has_sealed(facts, seal))
    }

    pub(crate) fn verify(&self, signed: &SignedPath) -> Result<Verified, BadSignature> {
        signed.verify(&self.0.current())
    }
}

fn read(path: &Path) -> Result<Vec<Key>, FileFault> {
    let mut keys = Vec::new();
    let mut fault = None;
    Lines::of(File::open(path).map_err(Unreadable::Io)?)?.for_each(
        |Line { number, text: line }| {
            let Ok(key) = Key::new(line) else {
                return;
            };
            if line.contains(char::REPLACEMENT_CHARACTER) {
                fault.get_or_insert(FileFault::Encoding(number));
            } else if keys.len() == MOST_KEYS {
                fault.get_or_insert(FileFault::TooMany);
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
    match fault {
        Some(fault) => Err(fault),
        None if keys.is_empty() => Err(FileFault::Empty),
        None => Ok(keys),
    }
}
