//! Parsers for the values of flags. Each error shows a value that would do.

use std::path::PathBuf;
use std::str::FromStr;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Arg, ArgAction};
use http::header::{self, HeaderName, HeaderValue};
use percent_encoding::{CONTROLS, utf8_percent_encode};
use url::Url;

use crate::util::path::{join, segments};
pub(crate) use crate::util::values::{duration, header_text, max_size};

/// A value that may be left empty, as launch scripts do with an unset variable.
#[derive(Clone)]
pub(crate) struct Optional<T>(pub(crate) Option<T>);

impl<T: FromStr> FromStr for Optional<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        match text.trim() {
            "" => Ok(Self(None)),
            text => Ok(Self(Some(text.parse()?))),
        }
    }
}

/// Those values of a repeatable flag that are not empty.
pub(crate) fn given<T: Clone>(values: &[Optional<T>]) -> Vec<T> {
    values.iter().filter_map(|value| value.0.clone()).collect()
}

/// The value of a flag, unless it is missing or empty.
pub(crate) fn value<T: Clone>(flag: &Option<Optional<T>>) -> Option<T> {
    flag.as_ref()?.0.clone()
}

pub(crate) fn non_empty_path(flag: &Option<PathBuf>) -> Option<PathBuf> {
    flag.clone().filter(|path| !path.as_os_str().is_empty())
}

/// A parser for paths that, unlike clap's own, accepts an empty one.
pub(crate) fn path() -> impl TypedValueParser<Value = PathBuf> {
    OsStringValueParser::new().map(PathBuf::from)
}

/// Lets a boolean flag take a value, as in go-camo's `--flag=false`. That also lets the command
/// line overrule a variable.
pub(crate) fn accept_boolean_value(flag: Arg) -> Arg {
    if !matches!(flag.get_action(), ArgAction::SetTrue) {
        return flag;
    }
    flag.action(ArgAction::Set)
        .value_parser(boolean)
        .value_name("BOOL")
        .num_args(0..=1)
        .require_equals(true)
        .default_value("false")
        .default_missing_value("true")
}

fn boolean(text: &str) -> Result<bool, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        _ => Err("expected true or false"),
    }
}

pub(crate) fn count(text: &str) -> Result<u32, &'static str> {
    text.parse()
        .map_err(|_| "expected a whole number, such as 3")
}

/// Parses a size into bytes. A small bare number is refused, since it has more likely lost its unit
/// than is meant.
pub(crate) fn size(text: &str) -> Result<usize, &'static str> {
    const EXPECTED: &str = "expected a size with its unit, such as 256MiB";
    let bytesize::ByteSize(bytes) = text.trim().parse().map_err(|_| EXPECTED)?;
    let has_unit = text.contains(char::is_alphabetic);
    if !has_unit && (1..=4096).contains(&bytes) {
        return Err(EXPECTED);
    }
    // No allocation can be larger.
    let bytes = isize::try_from(bytes).map_err(|_| EXPECTED)?;
    Ok(bytes.unsigned_abs())
}

pub(crate) fn location(text: &str) -> Result<Optional<HeaderValue>, &'static str> {
    const EXPECTED: &str = "expected a URL or a path, such as https://example.com/too-large.png";
    if !text.is_empty() && !text.starts_with('/') && Url::parse(text).is_err() {
        return Err(EXPECTED);
    }
    let escaped = utf8_percent_encode(text, CONTROLS).to_string();
    escaped.parse().map_err(|_| EXPECTED)
}

/// Parses a prefix of paths. It may lack its first slash, and one with no segment is none.
pub(crate) fn path_prefix(text: &str) -> Result<Optional<String>, &'static str> {
    let is_odd = |c: char| !c.is_ascii_graphic() || matches!(c, '?' | '#');
    if text.contains(is_odd) || text.contains("://") {
        return Err("expected the start of a path, as a client sends it, such as /camo");
    }
    let prefix = join(segments(text));
    Ok(Optional(Some(prefix).filter(|prefix| !prefix.is_empty())))
}

/// The headers that describe a body. A fixed value for one of them would garble responses.
static BODY_HEADERS: [HeaderName; 5] = [
    header::CONTENT_ENCODING,
    header::CONTENT_LENGTH,
    header::CONTENT_RANGE,
    header::CONTENT_TYPE,
    header::TRANSFER_ENCODING,
];

/// The value of `-H`: one header, or several with commas between them.
#[derive(Clone, Debug)]
pub(crate) struct HeaderList(pub(crate) Vec<(HeaderName, HeaderValue)>);

impl FromStr for HeaderList {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let mut lines: Vec<String> = Vec::new();
        for piece in text.split(',') {
            match lines.last_mut() {
                Some(line) if line.ends_with('\\') => {
                    line.pop();
                    line.extend([",", piece]);
                }
                Some(line) if !starts_a_header(piece) => line.extend([",", piece]),
                _ => lines.push(piece.to_owned()),
            }
        }
        lines.retain(|line| !line.is_empty());
        let headers: Result<_, _> = lines.iter().map(|line| parse_header(line)).collect();
        headers.map(Self)
    }
}

fn starts_a_header(piece: &str) -> bool {
    piece
        .split_once(": ")
        .is_some_and(|(name, _)| HeaderName::from_str(name.trim_start()).is_ok())
}

fn parse_header(line: &str) -> Result<(HeaderName, HeaderValue), &'static str> {
    const EXPECTED: &str = "expected a name, a colon and a value, such as 'X-Frame-Options: DENY'";
    let (name, value) = line.split_once(':').ok_or(EXPECTED)?;
    let name: HeaderName = name.trim().parse().map_err(|_| EXPECTED)?;
    if BODY_HEADERS.contains(&name) {
        return Err("this header describes each body, so it cannot have one fixed value");
    }
    match HeaderValue::from_bytes(value.trim().as_bytes()) {
        Ok(value) if !value.is_empty() => Ok((name, value)),
        _ => Err(EXPECTED),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comma_splits_only_before_a_name() {
        for (text, wanted) in [
            ("A:1", "a=1"),
            ("A: 1,B: 2, C: 3", "a=1|b=2|c=3"),
            ("A: GET, HEAD", "a=GET, HEAD"),
            ("A: 1\\,B: 2", "a=1,B: 2"),
            ("A: x,https://b.test", "a=x,https://b.test"),
            ("A: x, img-src data: blob:", "a=x, img-src data: blob:"),
            ("", ""),
        ] {
            let headers = text.parse::<HeaderList>().unwrap().0;
            let headers = headers
                .iter()
                .map(|(name, value)| format!("{name}={}", value.to_str().unwrap()));
            assert_eq!(headers.collect::<Vec<_>>().join("|"), wanted);
        }
    }

    #[test]
    fn refuses_what_would_break_a_response() {
        for text in [
            "A",
            "A:",
            ": 1",
            "A B: 1",
            "A: 1\r\nB: 2",
            "Content-Length: 1",
        ] {
            assert!(text.parse::<HeaderList>().is_err(), "{text}");
        }
    }
}
