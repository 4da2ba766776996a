//! The keys in force: one from a flag, and any number from a file that can be read again.

use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::Guard;

use super::claim::SignedPath;
use super::key::{BadSignature, Key, PublishedKey, Verified};
use super::key_file::{self, KeyFileError};
use crate::files::{ReloadTrigger, Reloadable};
use crate::util::BoxError;

/// The keys that are accepted. There is at least one, and the first signs.
pub(crate) struct Keyring(Reloadable<Vec<Key>>);

/// Why there is no keyring.
#[derive(Debug, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("no key: set CAMOD_KEY or GOCAMO_HMAC, or pass --key or --key-file")]
    Missing,
    #[error("cannot use --key-file {}: {cause}", path.display())]
    File { path: PathBuf, cause: KeyFileError },
    #[error("the key is {0}")]
    Published(#[from] PublishedKey),
}

impl Keyring {
    pub(crate) fn load(fixed: Vec<Key>, file: Option<PathBuf>) -> Result<Self, BoxError> {
        if fixed.is_empty() && file.is_none() {
            return Err(KeyError::Missing.into());
        }
        let keys = Reloadable::load(Vec::from_iter(file.clone()), move || {
            let mut keys = fixed.clone();
            if let Some(path) = &file {
                keys.extend(key_file::read(path).map_err(|cause| KeyError::File {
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

    /// Fails if anyone could sign. A proxy asks this, and `url-tool` does not, so that it can read the
    /// URLs that are to be signed anew.
    pub(crate) fn check_unpublished(&self) -> Result<(), KeyError> {
        let keys = self.0.current();
        Ok(keys.iter().try_for_each(Key::check_unpublished)?)
    }

    pub(crate) fn reload(&self, trigger: ReloadTrigger) -> Option<Result<(), BoxError>> {
        self.0.reload(trigger)
    }

    pub(crate) fn current(&self) -> Guard<Arc<Vec<Key>>> {
        self.0.current()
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
