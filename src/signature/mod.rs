//! Signing target URLs, verifying the paths that carry them, and the keys that do both.

mod claim;
mod key;
mod key_file;
mod keyring;
pub(crate) mod pasted;
mod tag;

pub use key::{BadSignature, EmptyKey, Key, Shape};

pub(crate) use claim::{SignedPath, start_of_url};
pub(crate) use key::{KeyId, Verified};
pub(crate) use keyring::Keyring;

#[cfg(test)]
mod tests;
