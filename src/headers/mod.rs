//! Parsers for the HTTP headers that the proxy interprets. Each header has one.

mod cache_control;
pub(crate) mod conditional;
pub(crate) mod list;
pub(crate) mod media_type;

use std::time::{Duration, SystemTime};

use http::header::{DATE, LOCATION, RETRY_AFTER};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

pub(crate) use cache_control::{Applies, CacheControl, MAX_SECONDS, Seconds};
pub(crate) use conditional::{ByteRange, ContentRange};
pub(crate) use media_type::{AllowedTypes, FileName};

pub(crate) const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// The value of a header that holds a date, if it is well formed.
pub(crate) fn date(headers: &HeaderMap, name: &HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
}

/// Where a response redirects to, if it is one that is followed.
pub(crate) fn redirect_location(status: StatusCode, headers: &HeaderMap) -> Option<&HeaderValue> {
    match status.as_u16() {
        301 | 302 | 303 | 307 | 308 => headers.get(LOCATION).filter(|to| !to.is_empty()),
        _ => None,
    }
}

/// How long a response asks to be left alone (RFC 9110, section 10.2.3). A date counts from the response's
/// own `Date`, since the origin's clock may be wrong.
pub(crate) fn retry_after(response: &HeaderMap) -> Option<Duration> {
    let value = response.get(RETRY_AFTER)?.as_bytes().trim_ascii();
    if let Seconds::Valid(delay) = Seconds::parse(value) {
        return Some(delay);
    }
    let now = date(response, &DATE).unwrap_or_else(SystemTime::now);
    date(response, &RETRY_AFTER)?.duration_since(now).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::headers::list::typed;

    #[test]
    fn a_delay_is_a_number_of_seconds_or_a_date() {
        for (value, seconds) in [
            ("7", Some(7)),
            ("99999999999999999999999", Some(1 << 31)),
            ("Sat, 01 Jan 2000 00:00:30 GMT", Some(30)),
            ("Saturday, 01-Jan-00 00:00:30 GMT", Some(30)),
            ("Fri, 31 Dec 1999 23:59:59 GMT", None),
            ("-1", None),
            ("soon", None),
            ("", None),
        ] {
            let lines = format!("date: Sat, 01 Jan 2000 00:00:00 GMT\nretry-after: {value}");
            assert_eq!(
                retry_after(&typed(&lines)),
                seconds.map(Duration::from_secs),
                "{value}"
            );
        }
    }
}
