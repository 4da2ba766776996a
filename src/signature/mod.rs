//! Signing target URLs, and verifying the paths that carry them.

mod claim;

use std::fmt;

use base64::Engine;
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;

use claim::BASE64;
pub(crate) use claim::SignedPath;

/// A secret that a site shares with its proxy.
#[derive(Clone)]
pub struct Key {
    sha1: Hmac<Sha1>,
}

/// How a signed path is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Shape {
    /// `/<digest>/<url>`, both in hex.
    Hex,
    /// `/<digest>/<url>`, both in unpadded base64url.
    Base64,
}

/// Anyone could sign with an empty key.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the key is empty")]
#[non_exhaustive]
pub struct EmptyKey;

/// The path cannot be decoded, or another key signed it.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the signature is wrong")]
#[non_exhaustive]
pub struct BadSignature;

/// The bytes of a URL whose signature holds. Only this module makes one.
pub(crate) struct Verified(Vec<u8>);

impl Verified {
    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl Key {
    /// Makes a key from a secret of any length but zero.
    pub fn new(secret: impl AsRef<[u8]>) -> Result<Self, EmptyKey> {
        let secret = secret.as_ref();
        match Hmac::new_from_slice(secret) {
            Ok(sha1) if !secret.is_empty() => Ok(Self { sha1 }),
            _ => Err(EmptyKey),
        }
    }

    /// The path at which the proxy serves `url`. It starts with a slash.
    pub fn sign(&self, url: impl AsRef<[u8]>, shape: Shape) -> String {
        let url = url.as_ref();
        let digest = self.sha1.clone().chain_update(url).finalize().into_bytes();
        match shape {
            Shape::Hex => format!("/{}/{}", hex::encode(digest), hex::encode(url)),
            Shape::Base64 => format!("/{}/{}", BASE64.encode(digest), BASE64.encode(url)),
        }
    }

    /// The URL in a signed path of any shape, byte for byte as it was signed.
    pub fn verify(&self, path_and_query: &str) -> Result<Vec<u8>, BadSignature> {
        let signed = SignedPath::split(path_and_query).ok_or(BadSignature)?;
        Ok(self.open(&signed)?.0)
    }

    pub(crate) fn open(&self, signed: &SignedPath) -> Result<Verified, BadSignature> {
        let claim = signed.decode().ok_or(BadSignature)?;
        // `verify_slice` compares in constant time.
        let mac = self.sha1.clone().chain_update(&claim.url);
        mac.verify_slice(&claim.digest).map_err(|_| BadSignature)?;
        Ok(Verified(claim.url))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

#[cfg(test)]
mod tests;
