//! A key, and the signing and verifying that it does.

use std::{fmt, slice};

use base64::Engine;
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use sha2::{Digest, Sha256};
use url::form_urlencoded::byte_serialize;

use super::{BASE64, Claim, SignedPath};

const MAKE_A_KEY: &str = "make a secret one, as by `openssl rand -hex 32`";
/// The length of a tag in bytes, before it is written in hex.
const TAG_LENGTH: usize = 16;

/// A secret that a site shares with its proxy.
#[derive(Clone)]
pub struct Key {
    sha1: Hmac<Sha1>,
    sha256: Hmac<Sha256>,
    /// The HMAC for tags. It has a derived key, since a site signs whatever text its users post.
    tagger: Hmac<Sha256>,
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

/// The bytes of a URL whose signature holds. Only [`SignedPath::verify`] makes one.
pub(crate) struct Verified {
    url: Vec<u8>,
    pub(crate) key: KeyId,
}

impl Key {
    /// Makes a key from a secret of any length but zero.
    pub fn new(secret: impl AsRef<[u8]>) -> Result<Self, EmptyKey> {
        let secret = secret.as_ref();
        if secret.is_empty() {
            return Err(EmptyKey);
        }
        let for_tags = Sha256::digest([b"camod seals\0", secret].concat());
        let published = match secret.trim_ascii() {
            b"change-me" => Some(PublishedKey::Example),
            b"0x24FEEDFACEDEADBEEFCAFE" => Some(PublishedKey::NodeCamo),
            _ => None,
        };
        // An HMAC takes a key of any length, so none of these fails.
        Ok(Self {
            sha1: Hmac::new_from_slice(secret).or(Err(EmptyKey))?,
            sha256: Hmac::new_from_slice(secret).or(Err(EmptyKey))?,
            tagger: Hmac::new_from_slice(&for_tags).or(Err(EmptyKey))?,
            id: KeyId::of(secret),
            published,
        })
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
                let escaped: String = byte_serialize(url).collect();
                format!("/{}?url={escaped}", hex::encode(digest))
            }
        }
    }

    /// The URL in a signed path of any shape, byte for byte as it was signed.
    pub fn verify(&self, path_and_query: &str) -> Result<Vec<u8>, BadSignature> {
        let signed = SignedPath::split(path_and_query).ok_or(BadSignature)?;
        Ok(signed.verify(slice::from_ref(self))?.url)
    }

    pub(crate) fn id(&self) -> &str {
        self.id.as_str()
    }

    pub(super) fn check_unpublished(&self) -> Result<(), PublishedKey> {
        self.published.map_or(Ok(()), Err)
    }

    /// A short MAC over some fields, in hex, by which the proxy recognises a value that it made.
    pub(super) fn tag(&self, fields: &[&[u8]]) -> String {
        let digest = self.hash_fields(fields).finalize().into_bytes();
        hex::encode(digest.get(..TAG_LENGTH).unwrap_or(&digest))
    }

    /// Whether this key made the tag for these fields. It compares in constant time.
    pub(super) fn verify_tag(&self, fields: &[&[u8]], tag: &str) -> bool {
        let mut digest = [0; TAG_LENGTH];
        if hex::decode_to_slice(tag, &mut digest).is_err() {
            return false;
        }
        let hmac = self.hash_fields(fields);
        hmac.verify_truncated_left(&digest).is_ok()
    }

    /// The HMAC over the fields. Each is preceded by its length, so that one's end cannot pass for
    /// the start of the next.
    fn hash_fields(&self, fields: &[&[u8]]) -> Hmac<Sha256> {
        let mut hmac = self.tagger.clone();
        for field in fields {
            hmac.update(&(field.len() as u64).to_be_bytes());
            hmac.update(field);
        }
        hmac
    }

    /// Whether the claimed digest is this key's. `verify_slice` compares in constant time.
    fn has_signed(&self, claim: &Claim) -> bool {
        if claim.is_sha256 {
            let hmac = self.sha256.clone().chain_update(&claim.url);
            hmac.verify_slice(&claim.digest).is_ok()
        } else {
            let hmac = self.sha1.clone().chain_update(&claim.url);
            hmac.verify_slice(&claim.digest).is_ok()
        }
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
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

impl Verified {
    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.url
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

fn digest(keyed: &(impl Mac + Clone), url: &[u8]) -> Vec<u8> {
    let hmac = keyed.clone().chain_update(url);
    hmac.finalize().into_bytes().to_vec()
}
