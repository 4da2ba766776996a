//! The `ETag` of a response that redirects led to.
//!
//! A client keeps that tag for the first URL, which may later lead to another file with the same
//! validators: a badge's two images can have one date and one size. Yet a store's URL for one file may be
//! signed anew each time, and a player needs one tag for all its ranges. So the tag is a hash of the
//! origin's validator, and of what tells this file from another.

use std::future::poll_fn;

use http::Response;
use http::header::{CONTENT_TYPE, ETAG, LAST_MODIFIED};
use sha2::{Digest, Sha256};

use super::body::OriginBody;
use super::validation::BodyStart;
use crate::headers::{ContentRange, media_type};
use crate::refusal::Refusal;
use crate::target::Target;

/// The limit on an image that is known by its content. Two larger files are not alike in name, length
/// and validator by chance.
const MAX_HASHED_LENGTH: u64 = 64 << 10;
/// The number of bytes of the hash that make the tag.
const TAG_SIZE: usize = 12;

/// Replaces the `ETag` of the response from `last`, if it has any validator.
pub(super) async fn bind_to_file(
    response: &mut Response<Option<BodyStart>>,
    last: &Target,
    body: &mut OriginBody,
) -> Result<(), Refusal> {
    let headers = response.headers();
    let etag = headers.get(ETAG).filter(|tag| !tag.is_empty());
    let Some(validator) = etag.or(headers.get(LAST_MODIFIED)).cloned() else {
        return Ok(());
    };
    let range = ContentRange::of(headers);
    let is_media = headers.get(CONTENT_TYPE).is_some_and(media_type::is_media);
    let Some(start) = response.body_mut() else {
        return Ok(());
    };

    let mut hash = Sha256::new().chain_update(&validator).chain_update("\n");
    match range.map_or(start.length, |range| range.total) {
        length if is_media || length > Some(MAX_HASHED_LENGTH) => {
            let name = last.url().path().rsplit('/').next().unwrap_or_default();
            hash.update(format!("{} {name}", length.unwrap_or(0)));
        }
        Some(length) => {
            let mut content = Vec::from(&*start.read);
            while (content.len() as u64) < length
                && let Some(chunk) = poll_fn(|cx| body.poll_chunk(cx)).await?
            {
                content.extend_from_slice(&chunk);
            }
            hash.update(&content);
            start.read = content.into();
        }
        // It may be a badge, or a live image that cannot be waited for.
        None => hash.update(last.without_credentials().as_str()),
    }
    let digest = hex::encode(hash.finalize().get(..TAG_SIZE).unwrap_or_default());
    let is_weak = validator.as_bytes().starts_with(b"W/");
    let weakness = if is_weak { "W/" } else { "" };
    if let Ok(tag) = format!("{weakness}\"{digest}\"").try_into() {
        response.headers_mut().insert(ETAG, tag);
    }
    Ok(())
}
