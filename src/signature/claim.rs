//! Reading the digest and the URL out of a request's path. Nothing here is trusted yet.

use std::borrow::Cow;

use base64::Engine;
use base64::alphabet::URL_SAFE;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use percent_encoding::percent_decode_str;

use crate::util::path::segments;

/// base64url, written without padding and read with or without it.
pub(super) const BASE64: GeneralPurpose = GeneralPurpose::new(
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

/// The hash function of an HMAC.
#[derive(Clone, Copy)]
pub(super) enum Algorithm {
    Sha1,
    Sha256,
}

/// A URL and the digest that is claimed for it, decoded but not yet verified.
pub(super) struct Claim {
    pub(super) algorithm: Algorithm,
    pub(super) digest: Vec<u8>,
    pub(super) url: Vec<u8>,
}

impl<'a> SignedPath<'a> {
    pub(crate) fn split(path_and_query: &'a str) -> Option<Self> {
        let (path, query) = path_and_query
            .split_once('?')
            .unwrap_or((path_and_query, ""));
        let mut segments = segments(path.strip_prefix('/')?);
        let [digest, url, file_name, surplus] = std::array::from_fn(|_| segments.next());
        let digest = digest?;
        let is_hex = matches!(digest.len(), SHA1_HEX_LENGTH | SHA256_HEX_LENGTH);
        let in_query = || query.split('&').find_map(|pair| pair.strip_prefix("url="));
        // An empty URL can be signed too.
        let in_path = url.or_else(|| path.ends_with('/').then_some(""));
        let (url, encoding) = match url {
            None if is_hex && let Some(url) = in_query() => (url, Encoding::Query),
            _ if is_hex => (in_path?, Encoding::Hex),
            _ => (in_path?, Encoding::Base64),
        };
        // Any two segments are a signed path, as in go-camo. Three are if they start like one.
        let has_digest = is_hex || SHA1_BASE64_LENGTHS.contains(&digest.len());
        (surplus.is_none() && (file_name.is_none() || has_digest)).then_some(Self {
            digest,
            url,
            encoding,
        })
    }

    /// Whether a digest of a known length is followed by what starts like an http URL.
    pub(super) fn looks_genuine(&self) -> bool {
        match self.encoding {
            Encoding::Query => starts_like_a_url(&from_form(self.url)),
            Encoding::Base64 if !SHA1_BASE64_LENGTHS.contains(&self.digest.len()) => false,
            Encoding::Hex | Encoding::Base64 => start_of_url(self.url).is_some(),
        }
    }

    pub(super) fn decode(&self) -> Option<Claim> {
        let (digest, url) = match self.encoding {
            Encoding::Hex => (from_hex(self.digest)?, from_hex(self.url)?),
            Encoding::Base64 => (from_base64(self.digest)?, from_base64(self.url)?),
            Encoding::Query => (from_hex(self.digest)?, from_form(self.url)),
        };
        let algorithm = match self.digest.len() {
            SHA256_HEX_LENGTH => Algorithm::Sha256,
            _ => Algorithm::Sha1,
        };
        Some(Claim {
            algorithm,
            digest,
            url,
        })
    }
}

/// As much as can be decoded of a segment that starts like an http URL, in hex or in base64.
pub(crate) fn start_of_url(segment: &str) -> Option<Vec<u8>> {
    let decode = |size, decode: fn(&str) -> Option<Vec<u8>>| {
        let groups = segment.as_bytes().chunks(size);
        let bytes = groups.map_while(|group| decode(str::from_utf8(group).ok()?));
        Some(Vec::from_iter(bytes.flatten())).filter(|url| starts_like_a_url(url))
    };
    decode(2, from_hex).or_else(|| decode(4, from_base64))
}

fn starts_like_a_url(text: &[u8]) -> bool {
    match text {
        [b'/', b'/', host @ ..] => {
            let start = host.get(..4);
            start.is_some_and(|it| {
                it.iter()
                    .all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(byte))
            })
        }
        _ => (text.get(..4)).is_some_and(|start| start.eq_ignore_ascii_case(b"http")),
    }
}

/// Decodes hex in either case. With no branch for each digit, it takes a fraction of the `hex` crate's
/// instructions.
fn from_hex(text: &str) -> Option<Vec<u8>> {
    let (pairs, odd) = text.as_bytes().as_chunks();
    let is_hex = text
        .bytes()
        .fold(odd.is_empty(), |all, byte| all & byte.is_ascii_hexdigit());
    let value = |digit: u8| (digit & 0xf) + 9 * (digit >> 6);
    is_hex.then(|| {
        Vec::from_iter(
            pairs
                .iter()
                .map(|&[high, low]| value(high) << 4 | value(low)),
        )
    })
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
    use super::*;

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
}
