//! What a fetch is given.

use std::net::IpAddr;

use http::{HeaderMap, HeaderValue};
use url::Url;

use crate::admission::Admitted;
use crate::headers::{ByteRange, X_FORWARDED_FOR};
use crate::net::guard;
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
pub(crate) struct ForwardedFor(pub(super) HeaderValue);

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
}

impl ForwardedFor {
    /// The client's own chain, or else its address if that is public.
    pub(crate) fn of(from_client: &HeaderMap, client: Option<IpAddr>) -> Option<Self> {
        let lines = from_client.get_all(X_FORWARDED_FOR).into_iter();
        let lines = lines.filter(|line| !line.is_empty());
        let lines: Vec<_> = lines.map(HeaderValue::as_bytes).collect();
        let chain = if lines.is_empty() {
            let public = client.filter(|&address| guard::is_public(address))?;
            public.to_canonical().to_string().into_bytes()
        } else {
            lines.join(&b", "[..])
        };
        chain.try_into().ok().map(Self)
    }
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
}
