//! `--default-max-age`: a lifetime for a response that states none.

use std::time::{Duration, SystemTime};

use http::header::{AGE, CACHE_CONTROL, DATE};
use http::{HeaderValue, Response};

use crate::headers::Lifetime;

/// Adds `max-age` to a response that states no lifetime. True if it did. The lifetime counts from
/// now, since the `Age` of a CDN could use it up.
pub(super) fn apply<B>(max_age: Duration, response: &mut Response<B>) -> bool {
    let status = response.status();
    let headers = response.headers_mut();
    let takes_it = match status.as_u16() {
        200 | 203 | 206 => true,
        // A 304 with no `Cache-Control` leaves the stored one in force, which may be stricter.
        304 => headers.contains_key(CACHE_CONTROL),
        _ => false,
    };
    if !takes_it || !Lifetime::of(status, headers, SystemTime::now()).is_unstated() {
        return false;
    }
    let added = format!("max-age={}", max_age.as_secs());
    let lines = headers
        .get_all(CACHE_CONTROL)
        .iter()
        .map(HeaderValue::as_bytes);
    let lines = lines
        .filter(|line| !line.is_empty())
        .chain([added.as_bytes()]);
    let Ok(value) = Vec::from_iter(lines).join(&b", "[..]).try_into() else {
        return false;
    };
    headers.insert(CACHE_CONTROL, value);
    headers.remove(AGE);
    headers.remove(DATE);
    true
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::headers::list::typed;

    #[test]
    fn only_a_response_that_states_no_lifetime_gets_the_default() {
        for (status, lines, wanted) in [
            (200, "", Some("max-age=60")),
            (206, "age: 999", Some("max-age=60")),
            (
                200,
                "last-modified: Sat, 01 Jan 2000 00:00:00 GMT",
                Some("max-age=60"),
            ),
            (
                200,
                "cc: public\ncc: no-transform",
                Some("public, no-transform, max-age=60"),
            ),
            (304, "cc: public", Some("public, max-age=60")),
            (304, "", None),
            (202, "", None),
            (200, "cc: max-age=0", None),
            (200, "cc: s-maxage=9", None),
            (200, "cc: no-cache", None),
            (200, "cc: no-store", None),
            (200, "cc: private", None),
            (200, "expires: 0", None),
            (200, "pragma: no-cache", None),
        ] {
            let before = typed(&lines.replace("cc: ", "cache-control: "));
            let mut response = Response::builder().status(status).body(()).unwrap();
            *response.headers_mut() = before.clone();
            assert_eq!(
                apply(Duration::from_secs(60), &mut response),
                wanted.is_some(),
                "{lines}"
            );
            let after = response.headers();
            match wanted {
                Some(wanted) => assert!(
                    after[CACHE_CONTROL] == wanted && !after.contains_key(AGE),
                    "{after:?}"
                ),
                None => assert_eq!(*after, before),
            }
        }
    }
}
