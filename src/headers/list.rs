//! Picking headers, and the members of those whose value is a list (RFC 9110, section 5.6.1).

use http::header::CONNECTION;
use http::{HeaderMap, HeaderName};

pub(crate) const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// The members on all of the header's lines, trimmed. It splits at every comma, in a quoted string
/// too.
pub(crate) fn members<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
    let lines = headers.get_all(name).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
        .filter(|member| !member.is_empty())
}

/// Whether `wanted` is a whole member, in any case.
pub(crate) fn has(headers: &HeaderMap, name: &HeaderName, wanted: &str) -> bool {
    members(headers, name).any(|member| member.eq_ignore_ascii_case(wanted.as_bytes()))
}

pub(crate) fn only(names: &[HeaderName], headers: &HeaderMap) -> HeaderMap {
    let listed = headers.iter().filter(|(name, _)| names.contains(name));
    listed
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

/// Copies the listed headers, except any that `Connection` names as being for one hop alone (RFC
/// 9110, section 7.6.1).
pub(crate) fn copy_end_to_end<'a>(
    listed: impl Iterator<Item = &'a HeaderName> + Clone,
    from: &HeaderMap,
    to: &mut HeaderMap,
) {
    let mut has_connection = false;
    for (name, value) in from {
        has_connection |= name == CONNECTION;
        if listed.clone().any(|listed| listed == name) {
            to.append(name, value.clone());
        }
    }
    if has_connection {
        for named in members(from, &CONNECTION) {
            let is_named = |name: &&HeaderName| named.eq_ignore_ascii_case(name.as_ref());
            listed.clone().find(is_named).map(|name| to.remove(name));
        }
    }
}

/// Headers from lines of `name: value`.
#[cfg(test)]
pub(crate) fn typed(lines: &str) -> HeaderMap {
    let pairs = lines.lines().filter_map(|line| line.split_once(": "));
    pairs
        .map(|(name, value)| (name.parse().unwrap(), value.as_bytes().try_into().unwrap()))
        .collect()
}
