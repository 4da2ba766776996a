//! Validators across a redirect.
//!
//! A client holds a validator for the first URL, but it describes whichever file the redirect led
//! to. Another file can have the same date, and the same `ETag` if that is made of date and size. So
//! a redirected response gets an `ETag` that starts with a hash of its own URL, and that prefix
//! comes off again only for that URL. Anywhere else the tag matches nothing.

use std::time::{Duration, UNIX_EPOCH};

use http::header::{ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, LAST_MODIFIED};
use http::{HeaderMap, HeaderValue, StatusCode};
use sha2::{Digest, Sha256};

use crate::headers::conditional;
use crate::target::Target;
use crate::upstream::fetched::Hop;

/// The number of bytes of a URL's hash that make its prefix.
const PREFIX_SIZE: usize = 8;

/// The prefix of one redirected hop. A tag reads `"PREFIX~TAG"`, or `"PREFIX@SECONDS"` if the origin gave
/// only a `Last-Modified`.
pub(super) struct EtagPrefix {
    hash: String,
    /// Whether the client's `If-None-Match` has this prefix.
    is_known_to_client: bool,
}

impl EtagPrefix {
    /// Turns the client's conditions into those that hold for a redirected hop.
    pub(super) fn translate(hop: &Target, request: &mut HeaderMap) -> Self {
        let hash = Sha256::digest(hop.without_credentials().as_str());
        let mut prefix = Self {
            hash: hex::encode(hash.get(..PREFIX_SIZE).unwrap_or_default()),
            is_known_to_client: false,
        };
        conditional::remove_dates(request);
        for (by_tag, by_date) in [(IF_NONE_MATCH, IF_MODIFIED_SINCE), (IF_RANGE, IF_RANGE)] {
            let tags = request
                .get(&by_tag)
                .map(|tags| String::from_utf8_lossy(tags.as_bytes()));
            let Some(tags) = tags.filter(|tags| tags.contains(&prefix.hash)) else {
                continue;
            };
            prefix.is_known_to_client |= by_tag == IF_NONE_MATCH;
            let (name, value) = match prefix.date_in(&tags) {
                Some(date) => (by_date, date),
                None => (
                    by_tag.clone(),
                    tags.replace(&format!("{}~", prefix.hash), ""),
                ),
            };
            request.remove(by_tag);
            request.extend(value.try_into().ok().map(|value| (name, value)));
        }
        prefix
    }

    /// Prefixes the `ETag` of the hop's response.
    pub(super) fn apply(&self, response: &mut Hop) {
        let is_not_modified = response.status == StatusCode::NOT_MODIFIED;
        let tag = match response.headers.get(ETAG).filter(|tag| !tag.is_empty()) {
            // A 304 must name the tag that the client has.
            Some(_) if is_not_modified && !self.is_known_to_client => None,
            None if is_not_modified => None,
            Some(tag) => self.prefixed(tag.as_bytes()),
            None => self.tag_of_date(&response.headers),
        };
        if let Some(tag) = tag {
            response.headers.insert(ETAG, tag);
        }
    }

    fn prefixed(&self, tag: &[u8]) -> Option<HeaderValue> {
        let inside = tag
            .iter()
            .position(|&byte| byte == b'"')
            .map_or(0, |quote| quote + 1);
        let (opening, rest) = tag.split_at_checked(inside)?;
        [opening, self.hash.as_bytes(), b"~", rest]
            .concat()
            .try_into()
            .ok()
    }

    fn tag_of_date(&self, response: &HeaderMap) -> Option<HeaderValue> {
        let since_epoch = conditional::date(response, &LAST_MODIFIED)?.duration_since(UNIX_EPOCH);
        format!("\"{}@{}\"", self.hash, since_epoch.ok()?.as_secs())
            .try_into()
            .ok()
    }

    /// The date that a tag was made of, if it is one such tag.
    fn date_in(&self, tag: &str) -> Option<String> {
        let inside = tag.trim_start_matches("W/").trim_matches('"');
        let seconds: u32 = inside
            .strip_prefix(&self.hash)?
            .strip_prefix('@')?
            .parse()
            .ok()?;
        Some(httpdate::fmt_http_date(
            UNIX_EPOCH + Duration::from_secs(seconds.into()),
        ))
    }
}
