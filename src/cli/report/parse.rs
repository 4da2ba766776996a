//! Finding a request, failed fetches or a gap in a line of a log, whatever stands around it.
//!
//! Every value that camod logs is a JSON string, after `name=` or after `"name":`. So one pass from
//! quote to quote reads both layouts, and a value can never pass for a field.

use std::borrow::Cow;

use jiff::Timestamp;
use memchr::memchr2;

use crate::telemetry::log::LINES_DROPPED;

/// The limit on a value in bytes. camod writes none that is longer.
const MAX_VALUE_SIZE: usize = 32 << 10;

/// The fields of one line. A missing one is empty.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct LoggedRequest<'a> {
    pub(super) time: Cow<'a, str>,
    pub(super) bytes: u64,
    pub(super) url: Cow<'a, str>,
    pub(super) outcome: Cow<'a, str>,
    pub(super) reason: Cow<'a, str>,
    pub(super) cause: Cow<'a, str>,
    pub(super) redirect: Cow<'a, str>,
    pub(super) cache: Cow<'a, str>,
    pub(super) referer: Cow<'a, str>,
    pub(super) key: Cow<'a, str>,
    pub(super) would_refuse: Cow<'a, str>,
    pub(super) would_refuse_host: Cow<'a, str>,
    /// How many fetches failed, if the line is about those and not about a request.
    pub(super) failed_fetches: Option<u64>,
    pub(super) host: Cow<'a, str>,
    /// How many lines are missing from the log, if the line is about those.
    pub(super) lost_lines: Option<u64>,
}

/// What one line holds.
#[derive(Default)]
struct Fields<'a> {
    request: LoggedRequest<'a>,
    message: &'a str,
    has_bytes: bool,
    /// The line inside it, if it is the journal's or Docker's JSON.
    inner: Option<Cow<'a, str>>,
}

/// Visits the request of a line, or of the line inside it. `None` if there is none. Under `--no-log-ts`,
/// its time is that of the JSON around it, or else the line's first word.
pub(crate) fn with_request<T>(line: &str, visit: impl FnOnce(&LoggedRequest) -> T) -> Option<T> {
    let mut outer = read(line)?;
    let inner = outer.inner.take();
    let (fields, wrappers_time) = match &inner {
        Some(inner) => (read(inner)?, outer.request.time),
        None => (outer, Cow::default()),
    };
    let mut request = fields.request;
    let is_request = fields.message == "request" && fields.has_bytes && !request.outcome.is_empty();
    if !is_request && request.failed_fetches.is_none() && request.lost_lines.is_none() {
        return None;
    }
    let first_word = || line.split(' ').next()?.parse().ok();
    if request.time.is_empty()
        && let Some(time) = parse_time(&wrappers_time).or_else(first_word)
    {
        request.time = format!("{time:.9}").into();
    }
    Some(visit(&request))
}

/// A time in ISO 8601, or in the journal's microseconds.
fn parse_time(text: &str) -> Option<Timestamp> {
    match text.parse() {
        Ok(microseconds) => Timestamp::from_microsecond(microseconds).ok(),
        Err(_) => text.parse().ok(),
    }
}

/// Reads each field of a line. `None` if one is broken.
fn read(line: &str) -> Option<Fields<'_>> {
    let mut fields = Fields::default();
    let request = &mut fields.request;
    let mut rest = line;
    let mut previous = "";
    while let Some(start) = rest.bytes().position(|byte| byte == b'"') {
        let (before, quoted) = rest.split_at_checked(start)?;
        let (length, has_escapes) = measure(quoted.as_bytes())?;
        let (quoted, after) = quoted.split_at_checked(length)?;
        let inside = quoted.get(1..length - 1)?;
        let value = || {
            if length > MAX_VALUE_SIZE {
                None
            } else if has_escapes {
                serde_json::from_str(quoted).ok().map(Cow::Owned)
            } else {
                Some(Cow::Borrowed(inside))
            }
        };
        match field_name(before, previous) {
            "MESSAGE" | "log" => fields.inner = Some(value()?),
            "msg" => fields.message = inside,
            "count" if fields.message == "fetch failed" => {
                request.failed_fetches = Some(inside.parse().ok()?);
            }
            "count" if fields.message == LINES_DROPPED => request.lost_lines = inside.parse().ok(),
            "host" => request.host = value()?,
            "bytes" => {
                request.bytes = inside.parse().ok()?;
                fields.has_bytes = true;
            }
            "time" | "__REALTIME_TIMESTAMP" => request.time = value()?,
            "url" => request.url = value()?,
            "outcome" => request.outcome = value()?,
            "reason" => request.reason = value()?,
            "cause" => request.cause = value()?,
            "redirect" => request.redirect = value()?,
            "cache" => request.cache = value()?,
            "referer" => request.referer = value()?,
            "key" => request.key = value()?,
            "would_refuse" => request.would_refuse = value()?,
            "would_refuse_host" => request.would_refuse_host = value()?,
            _ => {}
        }
        rest = after;
        previous = inside;
    }
    // Only a line with no value in it is the journal's own, so that a client cannot forge one.
    if rest.len() == line.len() {
        request.lost_lines = suppressed(line);
    }
    Some(fields)
}

/// The number in journald's notice of the lines that its rate limit has dropped.
fn suppressed(text: &str) -> Option<u64> {
    let (_, rest) = text.split_once("Suppressed ")?;
    rest.split_once(" messages from ")?.0.parse().ok()
}

/// The name of the string that follows `before`, which in JSON is the `previous` string. Empty if it is
/// no field's value.
fn field_name<'a>(before: &'a str, previous: &'a str) -> &'a str {
    if let Some(words) = before.strip_suffix('=') {
        let gap = words.bytes().rposition(|byte| matches!(byte, b' ' | b'='));
        gap.and_then(|gap| words.get(gap + 1..)).unwrap_or(words)
    } else if before.trim_ascii() == ":" {
        previous
    } else {
        ""
    }
}

/// The length of the string that a text starts with, quotes included, and whether it has escapes.
fn measure(text: &[u8]) -> Option<(usize, bool)> {
    let mut at = 1;
    let mut has_escapes = false;
    loop {
        at += memchr2(b'"', b'\\', text.get(at..)?)?;
        if text.get(at) == Some(&b'"') {
            return Some((at + 1, has_escapes));
        }
        at += 2;
        has_escapes = true;
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const TEXT: &str = r#"level="I" msg="request" bytes="7" url="http://a.test/?key=" outcome="refused" cause="a\" key=\"b\u001b\\""#;
    const JSON: &str = r#"{"level": "I", "msg": "request", "extra": {"bytes": "7", "url": "http://a.test/?key=", "outcome": "refused", "cause": "a\" key=\"b\u001b\\"}}"#;

    #[test]
    fn both_layouts_are_read_under_any_wrapping() {
        let wanted = LoggedRequest {
            bytes: 7,
            url: "http://a.test/?key=".into(),
            outcome: "refused".into(),
            cause: "a\" key=\"b\x1b\\".into(),
            ..LoggedRequest::default()
        };
        let sorted = JSON.parse::<serde_json::Value>().unwrap().to_string();
        for line in [TEXT, JSON, &sorted] {
            for wrapped in [
                line.into(),
                format!("Dec 25 10:00:00 host camod[71]: {line}"),
                format!("MESSAGE={line}"),
                json!({"CMD": "camod \"a\"", "MESSAGE": line, "_PID": "71"}).to_string(),
                json!({"log": format!("{line}\n"), "stream": "stderr"}).to_string(),
            ] {
                assert_eq!(
                    with_request(&wrapped, |request| *request == wanted),
                    Some(true),
                    "{wrapped}"
                );
            }
        }
    }

    #[test]
    fn a_line_with_no_time_takes_that_of_its_wrapping() {
        let time = "2026-12-25T10:00:00.000000000Z";
        for (line, wanted) in [
            (TEXT, time),
            (JSON, time),
            (&format!("time=\"own\" {TEXT}"), "own"),
        ] {
            for wrapped in [
                format!("2026-12-25T10:00:00Z stderr F {line}"),
                format!("2026-12-25T11:00:00+0100 host camod[71]: {line}"),
                format!("2026-12-25T11:00:00.000+01:00 host camod[71]: {line}"),
                json!({"MESSAGE": line, "__REALTIME_TIMESTAMP": "1798192800000000"}).to_string(),
                json!({"log": line, "time": "2026-12-25T10:00:00Z"}).to_string(),
            ] {
                let found = with_request(&wrapped, |request| {
                    (request.time.to_string(), request.bytes)
                });
                assert_eq!(found, Some((wanted.into(), 7)), "{wrapped}");
            }
        }
    }

    #[test]
    fn any_other_line_is_skipped() {
        for line in [
            "",
            "\"",
            "a=\"\\",
            &TEXT.replace("request", "request refused"),
            &TEXT.replace("\"7\"", "\"-7\""),
            TEXT.split_at(TEXT.len() - 1).0,
            &format!(r#"level="W" msg={}"#, json!(TEXT)),
            r#"level="D" msg="origin" cause="Suppressed 5 messages from camod.service""#,
            r#"127.0.0.1 - - "GET / HTTP/1.1" 200 7 "-" "request""#,
        ] {
            assert_eq!(with_request(line, |_| ()), None, "{line}");
        }
    }
}
