//! Which of a message's headers may cross the proxy.

use http::HeaderMap;
use http::header::{CONNECTION, HeaderName};

use crate::header_list;

/// Leaves out one that `Connection` names, as it is for one hop alone (RFC 9110, section 7.6.1).
pub(super) fn copy_listed(listed: &[HeaderName], from: &HeaderMap, to: &mut HeaderMap) {
    for (name, value) in from.iter().filter(|(name, _)| listed.contains(name)) {
        to.append(name, value.clone());
    }
    for named in header_list::members(from, &CONNECTION) {
        let is_named = |name: &&HeaderName| named.eq_ignore_ascii_case(name.as_ref());
        if let Some(name) = listed.iter().find(is_named) {
            to.remove(name);
        }
    }
}
