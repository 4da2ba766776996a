//! A key, and the signing and verifying that it does.

use std::fmt;

use base64::Engine;
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use sha2::{Digest, Sha256};
use url::form_urlencoded::byte_serialize;

use super::claim::{Algorithm, BASE64, Claim, SignedPath};

const MAKE_A_KEY: &str = "make a secret one, as by `openssl rand -hex 32`";

/// A secret that a site shares with its proxy.
#[derive(Clone)]
pub struct Key {
    sha1: Hmac<Sha1>,
    sha256: Hmac<Sha256>,
    /// The HMAC for tags. It has a derived key, since a site signs whatever text its users post.
    pub(super) tagger: Hmac<Sha256>,
    id: KeyId,
    published: Option<PublishedKey>,
}

/// A key that anyone can look up.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum PublishedKey {
    #[error("a well-known example, with which anyone can sign; {MAKE_A_KEY}")]
    Example,
    #[error("node camo's built-in key, with which anyone can sign; {MAKE_A_KEY}")]
    NodeCamo,
}

/// The name of a key in logs: eight hex digits of a hash, which tell less of it than a signed URL does.
#[derive(Clone, Copy)]
pub(crate) struct KeyId([u8; 8]);

/// How a signed path is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Shape {
    /// `/<digest>/<url>`, both in hex.
    Hex,
    /// `/<digest>/<url>`, both in unpadded base64url.
    Base64,
    /// `/<hex digest>?url=<escaped url>`.
    Query,
    /// As `Hex`, with HMAC-SHA256 in place of HMAC-SHA1.
    HexSha256,
    /// As `Query`, with HMAC-SHA256 in place of HMAC-SHA1.
    QuerySha256,
}

/// The error for an empty key, with which anyone could sign.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the key is empty")]
#[non_exhaustive]
pub struct EmptyKey;

/// The error for a path that cannot be decoded, or that another key signed.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the signature is wrong")]
#[non_exhaustive]
pub struct BadSignature;

/// The bytes of a URL whose signature holds. Only this module makes one.
pub(crate) struct Verified {
    url: Vec<u8>,
    pub(crate) key: KeyId,
}

impl Verified {
    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.url
    }
}

impl PublishedKey {
    fn of(secret: &[u8]) -> Option<Self> {
        match secret.trim_ascii() {
            b"change-me" => Some(Self::Example),
            b"0x24FEEDFACEDEADBEEFCAFE" => Some(Self::NodeCamo),
            _ => None,
        }
    }
}

impl KeyId {
    fn of(secret: &[u8]) -> Self {
        let digest = hex::encode(Sha256::digest([b"camod key id\0", secret].concat()));
        Self(digest.as_bytes().first_chunk().copied().unwrap_or_default())
    }

    pub(crate) fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }
}

impl Key {
    /// Makes a key from a secret of any length but zero.
    pub fn new(secret: impl AsRef<[u8]>) -> Result<Self, EmptyKey> {
        let secret = secret.as_ref();
        let for_tags = Sha256::digest([b"camod seals\0", secret].concat());
        match (
            Hmac::new_from_slice(secret),
            Hmac::new_from_slice(secret),
            Hmac::new_from_slice(&for_tags),
        ) {
            (Ok(sha1), Ok(sha256), Ok(tagger)) if !secret.is_empty() => Ok(Self {
                sha1,
                sha256,
                tagger,
                id: KeyId::of(secret),
                published: PublishedKey::of(secret),
            }),
            _ => Err(EmptyKey),
        }
    }

    /// The path at which the proxy serves `url`. It starts with a slash.
    pub fn sign(&self, url: impl AsRef<[u8]>, shape: Shape) -> String {
        let url = url.as_ref();
        let digest = match shape {
            Shape::Hex | Shape::Base64 | Shape::Query => digest(&self.sha1, url),
            Shape::HexSha256 | Shape::QuerySha256 => digest(&self.sha256, url),
        };
        match shape {
            Shape::Hex | Shape::HexSha256 => {
                format!("/{}/{}", hex::encode(digest), hex::encode(url))
            }
            Shape::Base64 => format!("/{}/{}", BASE64.encode(digest), BASE64.encode(url)),
            Shape::Query | Shape::QuerySha256 => {
                format!(
                    "/{}?url={}",
                    hex::encode(digest),
                    byte_serialize(url).collect::<String>()
                )
            }
        }
    }

    /// The URL in a signed path of any shape, byte for byte as it was signed.
    pub fn verify(&self, path_and_query: &str) -> Result<Vec<u8>, BadSignature> {
        let signed = SignedPath::split(path_and_query).ok_or(BadSignature)?;
        Ok(signed.verify(std::slice::from_ref(self))?.url)
    }

    pub(crate) fn id(&self) -> &str {
        self.id.as_str()
    }

    pub(super) fn check_unpublished(&self) -> Result<(), PublishedKey> {
        self.published.map_or(Ok(()), Err)
    }

    /// Whether the claimed digest is this key's. `verify_slice` compares in constant time.
    fn has_signed(
        &self,
        Claim {
            algorithm,
            digest,
            url,
        }: &Claim,
    ) -> bool {
        match algorithm {
            Algorithm::Sha1 => self
                .sha1
                .clone()
                .chain_update(url)
                .verify_slice(digest)
                .is_ok(),
            Algorithm::Sha256 => self
                .sha256
                .clone()
                .chain_update(url)
                .verify_slice(digest)
                .is_ok(),
        }
    }
}

fn digest(keyed: &(impl Mac + Clone), url: &[u8]) -> Vec<u8> {
    keyed
        .clone()
        .chain_update(url)
        .finalize()
        .into_bytes()
        .to_vec()
}

impl SignedPath<'_> {
    pub(crate) fn verify(&self, keys: &[Key]) -> Result<Verified, BadSignature> {
        let claim = self.decode().ok_or(BadSignature)?;
        let key = keys.iter().find(|key| key.has_signed(&claim));
        Ok(Verified {
            key: key.ok_or(BadSignature)?.id,
            url: claim.url,
        })
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}
