//! Picking headers, and the members of those whose value is a list (RFC 9110, section 5.6.1).

use http::header::CONNECTION;
use http::{HeaderMap, HeaderName, HeaderValue};

/// The lines of a header that are not empty.
pub(crate) fn lines<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
    let values = headers.get_all(name).into_iter();
    values
        .map(HeaderValue::as_bytes)
        .filter(|line| !line.is_empty())
}

/// One value that stands for several lines.
pub(crate) fn join<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Option<HeaderValue> {
    lines.collect::<Vec<_>>().join(&b", "[..]).try_into().ok()
}

/// The members on all of the header's lines, trimmed. It splits at every comma, in a quoted string
/// too.
pub(crate) fn members<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
    lines(headers, name)
        .flat_map(|line| line.split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
        .filter(|member| !member.is_empty())
}

/// Whether `wanted` is a whole member, in any case.
pub(crate) fn has(headers: &HeaderMap, name: &HeaderName, wanted: &str) -> bool {
    members(headers, name).any(|member| member.eq_ignore_ascii_case(wanted.as_bytes()))
}

/// A copy of the headers that have these names.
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
    for (name, value) in from {
        if listed.clone().any(|listed| listed == name) {
            to.append(name, value.clone());
        }
    }
    for named in members(from, &CONNECTION) {
        for name in listed.clone() {
            if named.eq_ignore_ascii_case(name.as_ref()) {
                to.remove(name);
            }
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
