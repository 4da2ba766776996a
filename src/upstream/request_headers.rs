//! The headers that an origin sees. Nothing in them identifies the client, unless asked for.

use std::net::IpAddr;
use std::sync::LazyLock;

use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue};

use super::fetched::FetchRequest;
use super::settings::Settings;
use crate::files::Reloadable;
use crate::headers::{X_FORWARDED_FOR, list};
use crate::net::guard;
use crate::rules::Ruleset;
use crate::sites::SiteSettings;

/// The headers that can differ between two fetches of a URL, and so the only ones that cross from a
/// client or that a response can vary by. A site's `Referer` is fixed, and a new one ends its entries.
pub(crate) static VARIABLE: [(HeaderName, Role); 9] = [
    (header::ACCEPT_CHARSET, Role::Preference),
    (header::ACCEPT_LANGUAGE, Role::Preference),
    (header::CACHE_CONTROL, Role::Preference),
    (header::IF_MODIFIED_SINCE, Role::Condition),
    (header::IF_NONE_MATCH, Role::Condition),
    (header::IF_RANGE, Role::Condition),
    (header::RANGE, Role::Condition),
    (X_FORWARDED_FOR, Role::Address),
    (header::USER_AGENT, Role::Own),
];

/// Those that cross from a client as they are, to a site with no floor.
static FORWARDED: LazyLock<Vec<HeaderName>> = LazyLock::new(|| {
    in_roles(&[Role::Preference, Role::Condition])
        .cloned()
        .collect()
});

/// What a header is to a fetch.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// The client's, and it may choose a variant.
    Preference,
    /// The client's, and it asks for a part of the response or for none.
    Condition,
    /// The client's address, under `--xfwd4` alone.
    Address,
    /// Ours, which a reload of the rules can change.
    Own,
}

/// The names that have one of these roles.
pub(crate) fn in_roles(roles: &[Role]) -> impl Iterator<Item = &'static HeaderName> + Clone {
    let listed = VARIABLE.iter().filter(|(_, role)| roles.contains(role));
    listed.map(|(name, _)| name)
}

/// Whether a request has been through a proxy of our name.
pub(crate) fn has_passed_through(from_client: &HeaderMap, settings: &Settings) -> bool {
    let mut lines = from_client.get_all(header::VIA).iter();
    lines.any(|via| lists(via.as_bytes(), settings.server_name.as_bytes()))
}

pub(super) fn for_origin(
    request: FetchRequest,
    site: &SiteSettings,
    settings: &Settings,
    rules: &Reloadable<Ruleset>,
) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(6);
    headers.insert(header::USER_AGENT, site.user_agent_under(rules));
    if let Some(referer) = &site.referer {
        headers.insert(header::REFERER, referer.clone());
    }
    headers.insert(header::ACCEPT, settings.allowed_types.accept_header());
    headers.insert(header::VIA, settings.server_name.clone());
    if site.floor.is_none() {
        list::copy_end_to_end(FORWARDED.iter(), request.headers, &mut headers);
    }
    if settings.forward_address
        && let Some(chain) = forwarded_for(request.headers, request.client)
    {
        headers.insert(X_FORWARDED_FOR, chain);
    }
    headers
}

/// Whether a `Via` line has `name` as a member. That is the bare name, as we write it: a member such
/// as `1.1 camod` is another proxy's, on a host of that name.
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

fn forwarded_for(from_client: &HeaderMap, client: Option<IpAddr>) -> Option<HeaderValue> {
    let lines = from_client
        .get_all(X_FORWARDED_FOR)
        .into_iter()
        .filter(|line| !line.is_empty());
    let lines: Vec<_> = lines.map(HeaderValue::as_bytes).collect();
    if lines.is_empty() {
        let public = client.filter(|&address| guard::is_public(address))?;
        public.to_canonical().to_string().try_into().ok()
    } else {
        lines.join(&b", "[..]).try_into().ok()
    }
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

    #[test]
    fn only_a_public_client_is_named() {
        let named = |client: &str| forwarded_for(&HeaderMap::new(), client.parse().ok());
        assert_eq!(named("::ffff:8.8.8.8").unwrap(), "8.8.8.8");
        assert_eq!(named("2a00::1").unwrap(), "2a00::1");
        assert_eq!(named("10.0.0.1"), None);
    }
}
