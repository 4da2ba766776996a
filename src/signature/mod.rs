//! Signed paths: how a digest and a URL are read out of one. Nothing in a [`SignedPath`] is trusted
//! until a [`Key`] has verified it.

mod key;
mod keyring;
pub(crate) mod pasted;

use std::borrow::Cow;

use base64::Engine;
use base64::alphabet::URL_SAFE;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use percent_encoding::percent_decode_str;

use crate::util::path::segments;
pub use key::{BadSignature, EmptyKey, Key, Shape};
pub(crate) use key::{KeyId, Verified};
pub(crate) use keyring::Keyring;

/// base64url, written without padding and read with or without it.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &URL_SAFE,
    GeneralPurposeConfig::new()
        .with_encode_padding(false)
        .with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

const SHA1_HEX_LENGTH: usize = 40;
const SHA256_HEX_LENGTH: usize = 64;
/// The lengths of a SHA-1 digest in base64: bare, with `=`, and with `%3D`.
const SHA1_BASE64_LENGTHS: [usize; 3] = [27, 28, 30];

/// A path that has the outline of a signed one.
pub(crate) struct SignedPath<'a> {
    digest: &'a str,
    url: &'a str,
    encoding: Encoding,
}

/// How a path encodes its digest and its URL.
enum Encoding {
    Hex,
    Base64,
    Query,
}

/// A URL and the digest that is claimed for it, decoded but not yet verified.
struct Claim {
    digest: Vec<u8>,
    is_sha256: bool,
    url: Vec<u8>,
}

impl<'a> SignedPath<'a> {
    pub(crate) fn split(path_and_query: &'a str) -> Option<Self> {
        let (path, query) = path_and_query
            .split_once('?')
            .unwrap_or((path_and_query, ""));
        let mut segments = segments(path.strip_prefix('/')?);
        let digest = segments.next()?;
        let url = segments.next();
        let has_file_name = segments.next().is_some();

        let is_hex = matches!(digest.len(), SHA1_HEX_LENGTH | SHA256_HEX_LENGTH);
        let has_digest = is_hex || SHA1_BASE64_LENGTHS.contains(&digest.len());
        // Any two segments are a signed path, as in go-camo. Three are if they start like one.
        if segments.next().is_some() || (has_file_name && !has_digest) {
            return None;
        }
        let in_query = || query.split('&').find_map(|pair| pair.strip_prefix("url="));
        let in_path = if is_hex {
            Encoding::Hex
        } else {
            Encoding::Base64
        };
        let (url, encoding) = match url {
            Some(url) => (url, in_path),
            None if is_hex && let Some(url) = in_query() => (url, Encoding::Query),
            // An empty URL can be signed too.
            None if path.ends_with('/') => ("", in_path),
            None => return None,
        };
        Some(Self {
            digest,
            url,
            encoding,
        })
    }

    /// Whether a digest of a known length is followed by what starts like an http URL.
    fn looks_genuine(&self) -> bool {
        match self.encoding {
            Encoding::Query => starts_like_a_url(&from_form(self.url)),
            Encoding::Base64 if !SHA1_BASE64_LENGTHS.contains(&self.digest.len()) => false,
            Encoding::Hex | Encoding::Base64 => start_of_url(self.url).is_some(),
        }
    }

    fn decode(&self) -> Option<Claim> {
        let (digest, url) = match self.encoding {
            Encoding::Hex => (from_hex(self.digest)?, from_hex(self.url)?),
            Encoding::Base64 => (from_base64(self.digest)?, from_base64(self.url)?),
            Encoding::Query => (from_hex(self.digest)?, from_form(self.url)),
        };
        Some(Claim {
            digest,
            is_sha256: self.digest.len() == SHA256_HEX_LENGTH,
            url,
        })
    }
}

/// As much as can be decoded of a segment that starts like an http URL, in hex or in base64.
pub(crate) fn start_of_url(segment: &str) -> Option<Vec<u8>> {
    let as_hex = decode_start(segment, 2, from_hex);
    if starts_like_a_url(&as_hex) {
        return Some(as_hex);
    }
    let as_base64 = decode_start(segment, 4, from_base64);
    starts_like_a_url(&as_base64).then_some(as_base64)
}

/// Decodes groups of characters, up to the first that is malformed.
fn decode_start(text: &str, group_size: usize, decode: fn(&str) -> Option<Vec<u8>>) -> Vec<u8> {
    text.as_bytes()
        .chunks(group_size)
        .map_while(|group| decode(str::from_utf8(group).ok()?))
        .flatten()
        .collect()
}

fn starts_like_a_url(text: &[u8]) -> bool {
    let is_in_host = |byte: &u8| byte.is_ascii_alphanumeric() || b".-".contains(byte);
    match text.strip_prefix(b"//") {
        Some(host) => host
            .get(..4)
            .is_some_and(|start| start.iter().all(is_in_host)),
        None => text
            .get(..4)
            .is_some_and(|start| start.eq_ignore_ascii_case(b"http")),
    }
}

/// Decodes hex in either case, with no branch for each digit. A digest and a URL of 60 bytes take
/// 120 ns. In the `hex` crate they take 390 ns, which would add over 1% to a cache hit.
fn from_hex(text: &str) -> Option<Vec<u8>> {
    let (pairs, odd) = text.as_bytes().as_chunks();
    let mut is_hex = odd.is_empty();
    for byte in text.bytes() {
        is_hex &= byte.is_ascii_hexdigit();
    }
    if !is_hex {
        return None;
    }
    // A letter has bit 6 set, and its low bits are its value less 9.
    let value = |digit: u8| (digit & 0xf) + 9 * (digit >> 6);
    let bytes = pairs
        .iter()
        .map(|&[high, low]| value(high) << 4 | value(low));
    Some(bytes.collect())
}

/// Decodes base64url, whose padding templates tend to write as `%3D`.
fn from_base64(text: &str) -> Option<Vec<u8>> {
    BASE64.decode(Cow::from(percent_decode_str(text))).ok()
}

fn from_form(text: &str) -> Vec<u8> {
    percent_decode_str(&text.replace('+', " ")).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const URL: &str = "http://golang.org/doc/gopher/frontpage.png";
    const SHAPES: &[Shape] = &[
        Shape::Hex,
        Shape::Base64,
        Shape::Query,
        Shape::HexSha256,
        Shape::QuerySha256,
    ];

    fn key() -> Key {
        Key::new("test").unwrap()
    }

    #[test]
    fn signs_the_known_example() {
        let hex = key().sign(URL, Shape::Hex);
        assert!(hex.starts_with("/0f6def1cb147b0e84f39cbddc5ea10c80253a6f3/687474703a2f2f"));
        let base64 = key().sign(URL, Shape::Base64);
        assert!(base64.starts_with("/D23vHLFHsOhPOcvdxeoQyAJTpvM/aHR0cDovL"));
    }

    #[test]
    fn accepts_every_spelling() {
        let url = "http://a.example/ab";
        let base64 = key().sign(url, Shape::Base64);
        let (digest, encoded) = base64.rsplit_once('/').unwrap();
        for path in [
            key().sign(url, Shape::Hex).to_uppercase(),
            key().sign(url, Shape::Hex) + "?v=2/3",
            format!("{digest}=/{encoded}=="),
            format!("{base64}/name.png"),
            format!("/{digest}//{encoded}//name.png/"),
            format!("//{}", key().sign(url, Shape::Query)),
            key().sign(url, Shape::Hex) + "/name.png?url=other",
            key().sign(url, Shape::Query).replace('?', "/?v=2&") + "&w=3",
            format!("{digest}%3D/{encoded}%3d%3D"),
        ] {
            assert_eq!(key().verify(&path), Ok(url.into()), "{path}");
        }
    }

    #[test]
    fn a_query_may_write_a_space_either_way() {
        let path = key().sign("http://a.example/a b+c", Shape::Query);
        assert!(path.ends_with("?url=http%3A%2F%2Fa.example%2Fa+b%2Bc"));
        assert_eq!(
            key().verify(&path.replace('+', "%20")).unwrap(),
            b"http://a.example/a b+c"
        );
    }

    #[test]
    fn signs_rfc_4231s_example_with_sha256() {
        let path = Key::new("Jefe")
            .unwrap()
            .sign("what do ya want for nothing?", Shape::HexSha256);
        assert!(
            path.starts_with("/5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843/")
        );
    }

    #[test]
    fn refuses_mixed_encodings_and_short_digests() {
        let hex = key().sign(URL, Shape::Hex);
        let base64 = key().sign(URL, Shape::Base64);
        let (hex_digest, hex_url) = hex.rsplit_once('/').unwrap();
        let (base64_digest, base64_url) = base64.rsplit_once('/').unwrap();
        for path in [
            format!("{hex_digest}/{base64_url}"),
            format!("{base64_digest}/{hex_url}"),
            format!("/D23vHLFHsOhPOcvd/{base64_url}"),
            format!("//{base64_url}"),
        ] {
            assert_eq!(key().verify(&path), Err(BadSignature), "{path}");
        }
    }

    #[test]
    fn a_key_is_never_empty_and_never_shown() {
        assert_eq!(Key::new("").unwrap_err(), EmptyKey);
        assert_eq!(format!("{:?}", key()), "Key(..)");
    }

    #[test]
    fn hex_is_read_as_the_hex_crate_reads_it() {
        for character in '\0'..='\u{ff}' {
            for text in [
                format!("{character}"),
                format!("{character}7"),
                format!("aB0{character}"),
            ] {
                assert_eq!(from_hex(&text), hex::decode(&text).ok(), "{text:?}");
            }
        }
    }

    #[test]
    fn a_tag_holds_for_its_own_key_and_fields_alone() {
        let key = Key::new("k").unwrap();
        let tag = key.tag(&[b"ab", b"c"]);
        assert!(key.verify_tag(&[b"ab", b"c"], &tag));
        assert!(!key.verify_tag(&[b"a", b"bc"], &tag));
        assert!(!key.verify_tag(&[b"ab", b"c"], tag.get(..2).unwrap()));
        assert!(!Key::new("l").unwrap().verify_tag(&[b"ab", b"c"], &tag));
        let signed_by_the_site = key.sign(b"\0\0\0\0\0\0\0\x01a", Shape::HexSha256);
        assert!(!signed_by_the_site.contains(&key.tag(&[b"a"])));
    }

    proptest! {
        #![proptest_config(crate::util::seeded_cases(256))]

        #[test]
        fn only_the_signing_key_verifies(
            secret in "[ -~]{1,100}",
            url in any::<Vec<u8>>(),
            shape in prop::sample::select(SHAPES),
        ) {
            let key = Key::new(&secret).unwrap();
            let path = key.sign(&url, shape);
            prop_assert_eq!(key.verify(&path), Ok(url));
            prop_assert_eq!(Key::new(secret + "x").unwrap().verify(&path), Err(BadSignature));
        }

        #[test]
        fn a_changed_character_breaks_the_signature(
            at in any::<prop::sample::Index>(),
            shape in prop::sample::select(SHAPES),
        ) {
            let mut path = key().sign(URL, shape).into_bytes();
            let changed = at.get_mut(&mut path);
            *changed = if *changed == b'0' { b'1' } else { b'0' };
            prop_assert_eq!(key().verify(str::from_utf8(&path).unwrap()), Err(BadSignature));
        }
    }
}
