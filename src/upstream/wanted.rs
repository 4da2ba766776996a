//! What an origin is asked. Its headers are the same for every client, but for `--xfwd4`.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH, RANGE, VIA};
use http::{HeaderMap, HeaderValue};
use url::Url;

use crate::admission::Admitted;
use crate::headers::{ByteRange, X_FORWARDED_FOR};
use crate::net::guard;
use crate::signature::{Key, Keyring};
use crate::util::Deadline;

/// What an origin is asked for, always by GET. It has no place for a client's headers.
#[derive(Clone, Copy)]
pub(crate) struct Wanted<'a> {
    pub(crate) target: &'a Admitted,
    pub(crate) extent: Extent<'a>,
    pub(crate) forwarded_for: Option<&'a ForwardedFor>,
    pub(crate) deadline: Deadline,
}

/// How much of a file is wanted.
#[derive(Clone, Copy)]
pub(crate) enum Extent<'a> {
    Whole,
    /// The whole, unless the redirects lead to `url` again and our copy of that is current.
    IfChanged {
        url: &'a Url,
        etag: Option<&'a HeaderValue>,
        last_modified: Option<&'a HeaderValue>,
    },
    /// A range of video or audio, with the type that the file's start has shown.
    Part(ByteRange, &'a HeaderValue),
}

/// The value of `X-Forwarded-For` under `--xfwd4`.
#[derive(Clone)]
pub(crate) struct ForwardedFor(HeaderValue);

/// What this proxy calls itself in `Via`, by which it knows a request that comes back to it.
pub(crate) enum Via {
    /// `--server-name`, bare as go-camo sends it.
    Named(HeaderValue),
    /// A pseudonym with the id of a key, which replicas share and other sites do not.
    Keyed(Arc<Keyring>),
}

impl<'a> Wanted<'a> {
    /// The whole file, with no limit on the time.
    pub(crate) fn whole(target: &'a Admitted) -> Self {
        Self {
            target,
            extent: Extent::Whole,
            forwarded_for: None,
            deadline: Deadline::default(),
        }
    }

    pub(crate) fn url(self) -> &'a Url {
        self.target.target().url()
    }

    /// Adds what is particular to this fetch to the headers of its request for `hop`.
    pub(super) fn add_to(self, headers: &mut HeaderMap, hop: &Url) {
        let mut add = |name, value: Option<HeaderValue>| {
            if let Some(value) = value {
                headers.insert(name, value);
            }
        };
        add(
            X_FORWARDED_FOR,
            self.forwarded_for.map(|chain| chain.0.clone()),
        );
        match self.extent {
            Extent::IfChanged {
                url,
                etag,
                last_modified,
            } if url == hop => {
                add(IF_NONE_MATCH, etag.cloned());
                add(IF_MODIFIED_SINCE, last_modified.cloned());
            }
            Extent::Part(range, _) => add(RANGE, range.to_string().try_into().ok()),
            Extent::Whole | Extent::IfChanged { .. } => {}
        }
    }
}

impl ForwardedFor {
    /// The client's own chain, or else its address if that is public.
    pub(crate) fn of(from_client: &HeaderMap, client: Option<IpAddr>) -> Option<Self> {
        let lines: Vec<_> = from_client
            .get_all(X_FORWARDED_FOR)
            .iter()
            .map(HeaderValue::as_bytes)
            .filter(|line| !line.is_empty())
            .collect();
        let chain = if lines.is_empty() {
            let public = client.filter(|&address| guard::is_public(address))?;
            public.to_canonical().to_string().into_bytes()
        } else {
            lines.join(&b", "[..])
        };
        chain.try_into().ok().map(Self)
    }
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
        let mut lines = from_client.get_all(VIA).iter();
        lines.any(|line| match self {
            Self::Named(name) => lists(line.as_bytes(), name.as_bytes()),
            Self::Keyed(keys) => {
                let is_listed = |key| lists(line.as_bytes(), pseudonym(key).as_bytes());
                keys.current().iter().any(is_listed)
            }
        })
    }
}

fn pseudonym(key: &Key) -> String {
    ["1.1 camod-", key.id()].concat()
}

/// Whether a `Via` line has `name` as a whole member. With a bare name, a member such as `1.1 camod` is
/// another proxy's, on a host of that name.
fn lists(via: &[u8], name: &[u8]) -> bool {
    let starts_with_name = |members: &[u8]| {
        let after = members.trim_ascii_start().strip_prefix(name);
        after.is_some_and(|after| matches!(after.trim_ascii_start(), [] | [b',', ..]))
    };
    let mut open_comments = 0_usize;
    let mut bytes = via.iter();
    while let Some(byte) = bytes.next() {
        match byte {
            b'(' => open_comments += 1,
            b')' => open_comments = open_comments.saturating_sub(1),
            b',' if open_comments == 0 && starts_with_name(bytes.as_slice()) => return true,
            _ => {}
        }
    }
    starts_with_name(via)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_public_client_is_named() {
        let named =
            |client: &str| Some(ForwardedFor::of(&HeaderMap::new(), client.parse().ok())?.0);
        assert_eq!(named("::ffff:8.8.8.8").unwrap(), "8.8.8.8");
        assert_eq!(named("2a00::1").unwrap(), "2a00::1");
        assert_eq!(named("10.0.0.1"), None);
    }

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
