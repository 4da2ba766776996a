//! The headers that an origin sees. They are the same for every client, but for `--xfwd4`.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, header};
use url::Url;

use super::wanted::{Extent, Wanted};
use crate::headers::X_FORWARDED_FOR;
use crate::signature::{Key, Keyring};

/// What this proxy calls itself in `Via`, by which it knows a request that comes back to it.
pub(crate) enum Via {
    /// `--server-name`, bare as go-camo sends it.
    Named(HeaderValue),
    /// A pseudonym with the id of a key, which replicas share and other sites do not.
    Keyed(Arc<Keyring>),
}

impl Via {
    pub(crate) fn value(&self) -> Option<HeaderValue> {
        match self {
            Self::Named(name) => Some(name.clone()),
            Self::Keyed(keys) => pseudonym(keys.current().first()?).try_into().ok(),
        }
    }

    /// Whether a request has been through this proxy, or a replica that may have another key first.
    pub(crate) fn is_in(&self, from_client: &HeaderMap) -> bool {
        let mut lines = from_client.get_all(header::VIA).iter();
        lines.any(|line| match self {
            Self::Named(name) => lists(line.as_bytes(), name.as_bytes()),
            Self::Keyed(keys) => {
                let is_listed = |key| lists(line.as_bytes(), pseudonym(key).as_bytes());
                keys.current().iter().any(is_listed)
            }
        })
    }
}

/// Adds what is particular to one fetch to the headers of its hop to `hop`.
pub(super) fn add_wanted(wanted: Wanted, hop: &Url, headers: &mut HeaderMap) {
    let mut add = |name, value: Option<HeaderValue>| {
        if let Some(value) = value {
            headers.insert(name, value);
        }
    };
    add(X_FORWARDED_FOR, wanted.forwarded_for.map(|it| it.0.clone()));
    match wanted.extent {
        Extent::IfChanged {
            url,
            etag,
            last_modified,
        } if url == hop => {
            add(header::IF_NONE_MATCH, etag.cloned());
            add(header::IF_MODIFIED_SINCE, last_modified.cloned());
        }
        Extent::Part(range, _) => add(header::RANGE, range.to_string().try_into().ok()),
        Extent::Whole | Extent::IfChanged { .. } => {}
    }
}

fn pseudonym(key: &Key) -> String {
    ["1.1 camod-", key.id()].concat()
}

/// Whether a `Via` line has `name` as a whole member. With a bare name, a member such as `1.1 camod` is
/// another proxy's, on a host of that name.
fn lists(via: &[u8], name: &[u8]) -> bool {
    let is_at = |start: usize| {
        let after = via
            .get(start..)
            .and_then(|rest| rest.trim_ascii_start().strip_prefix(name));
        after.is_some_and(|after| matches!(after.trim_ascii_start(), [] | [b',', ..]))
    };
    let mut open_comments = 0_usize;
    is_at(0)
        || via.iter().enumerate().any(|(index, &byte)| {
            open_comments += usize::from(byte == b'(');
            open_comments = open_comments.saturating_sub(usize::from(byte == b')'));
            byte == b',' && open_comments == 0 && is_at(index + 1)
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn via_is_matched_by_whole_members() {
        for (via, name, is_listed) in [
            ("camod", "camod", true),
            ("camod, 1.1 front", "camod", true),
            ("1.1 a (b, c),camod\t, 2 d", "camod", true),
            ("1.1 cdn, Images, Inc., 1.1 front", "Images, Inc.", true),
            ("camod2, notcamod, 1.1 camod", "camod", false),
            ("1.1 cdn (for, camod, alone)", "camod", false),
        ] {
            assert_eq!(lists(via.as_bytes(), name.as_bytes()), is_listed, "{via}");
        }
    }
}
