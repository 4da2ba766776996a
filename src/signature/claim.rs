//! Reading the digest and the URL out of a request's path. Nothing here is trusted yet.

use std::borrow::Cow;

use base64::Engine;
use base64::alphabet::URL_SAFE;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use percent_encoding::percent_decode_str;

pub(super) const BASE64: GeneralPurpose = GeneralPurpose::new(
    &URL_SAFE,
    GeneralPurposeConfig::new()
        .with_encode_padding(false)
        .with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

const SHA1_HEX_LENGTH: usize = 40;

/// A path that has the outline of a signed one.
pub(crate) struct SignedPath<'a> {
    digest: &'a str,
    url: &'a str,
}

pub(super) struct Claim {
    pub(super) digest: Vec<u8>,
    pub(super) url: Vec<u8>,
}

impl<'a> SignedPath<'a> {
    pub(crate) fn split(path_and_query: &'a str) -> Option<Self> {
        let path = path_and_query.split('?').next()?;
        let (digest, url) = path.strip_prefix('/')?.split_once('/')?;
        (!url.contains('/')).then_some(Self { digest, url })
    }

    pub(super) fn decode(&self) -> Option<Claim> {
        let decode = if self.digest.len() == SHA1_HEX_LENGTH {
            from_hex
        } else {
            from_base64
        };
        Some(Claim {
            digest: decode(self.digest)?,
            url: decode(self.url)?,
        })
    }
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    let mut bytes = vec![0; text.len() / 2];
    hex::decode_to_slice(text, &mut bytes).ok()?;
    Some(bytes)
}

/// Templates tend to write the padding as `%3D`.
fn from_base64(text: &str) -> Option<Vec<u8>> {
    BASE64.decode(Cow::from(percent_decode_str(text))).ok()
}
