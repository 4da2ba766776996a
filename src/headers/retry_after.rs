//! `Retry-After` (RFC 9110, section 10.2.3).

use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::{DATE, RETRY_AFTER};

use super::cache_control::Seconds;
use super::conditional;

/// The limit on the pause that an origin can ask for.
const MAX_PAUSE: Duration = Duration::from_secs(60);

/// How long a response asks to be left alone. A date counts from the response's own `Date`, since
/// the origin's clock may be wrong.
pub(crate) fn delay(response: &HeaderMap) -> Option<Duration> {
    let seconds = Seconds::parse(response.get(RETRY_AFTER)?.as_bytes().trim_ascii());
    seconds.valid().or_else(|| {
        let now = conditional::date(response, &DATE).unwrap_or_else(SystemTime::now);
        let until = conditional::date(response, &RETRY_AFTER)?;
        until.duration_since(now).ok()
    })
}

/// The pause that a delay earns. One of 0 names none.
pub(crate) fn pause(delay: Duration) -> Option<Duration> {
    (!delay.is_zero()).then(|| delay.min(MAX_PAUSE))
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
                delay(&typed(&lines)),
                seconds.map(Duration::from_secs),
                "{value}"
            );
        }
    }
}
