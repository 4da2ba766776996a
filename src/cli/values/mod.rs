//! Parsers for the values of flags. Each error shows a value that would do.

mod header_list;

use std::path::PathBuf;
use std::str::FromStr;

use clap::builder::{OsStringValueParser, TypedValueParser};
use http::HeaderValue;
use percent_encoding::{CONTROLS, utf8_percent_encode};

use crate::util::path::{join, segments};
pub(super) use crate::util::values::{duration, header_text, limit, max_size};
pub(super) use header_list::HeaderList;

/// A value that may be left empty, as launch scripts do with an unset variable.
#[derive(Clone)]
pub(super) struct Optional<T>(pub(super) Option<T>);

impl<T: FromStr> FromStr for Optional<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        let text = Some(text.trim()).filter(|text| !text.is_empty());
        text.map(str::parse).transpose().map(Self)
    }
}

pub(super) fn given<T: Clone>(values: &[Optional<T>]) -> Vec<T> {
    values.iter().filter_map(|value| value.0.clone()).collect()
}

pub(super) fn value<T: Clone>(flag: &Option<Optional<T>>) -> Option<T> {
    flag.as_ref()?.0.clone()
}

pub(super) fn non_empty_path(flag: &Option<PathBuf>) -> Option<PathBuf> {
    flag.clone().filter(|path| !path.as_os_str().is_empty())
}

/// A parser for paths that, unlike clap's own, accepts an empty one.
pub(super) fn path() -> impl TypedValueParser<Value = PathBuf> {
    OsStringValueParser::new().map(PathBuf::from)
}

pub(super) fn boolean(text: &str) -> Result<bool, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        _ => Err("expected true or false"),
    }
}

pub(super) fn count(text: &str) -> Result<u32, &'static str> {
    text.parse()
        .map_err(|_| "expected a whole number, such as 3")
}

/// Parses a size into bytes. A small bare number is refused, since it has more likely lost its unit
/// than is meant.
pub(super) fn size(text: &str) -> Result<usize, &'static str> {
    let bytes = text
        .trim()
        .parse::<bytesize::ByteSize>()
        .ok()
        .and_then(|size| isize::try_from(size.0).ok());
    let has_unit = text.contains(char::is_alphabetic);
    let plausible = bytes.filter(|&bytes| has_unit || bytes == 0 || bytes > 4096);
    plausible
        .map(isize::unsigned_abs)
        .ok_or("expected a size with its unit, such as 256MiB")
}

pub(super) fn location(text: &str) -> Result<Optional<HeaderValue>, &'static str> {
    let is_plausible = text.is_empty() || text.starts_with('/') || url::Url::parse(text).is_ok();
    let escaped = utf8_percent_encode(text, CONTROLS).to_string();
    let location = escaped.parse().ok().filter(|_| is_plausible);
    location.ok_or("expected a URL or a path, such as https://example.com/too-large.png")
}

/// Parses a prefix of paths. It may lack its first slash, and one with no segment is none.
pub(super) fn path_prefix(text: &str) -> Result<Optional<String>, &'static str> {
    let is_odd = |c: char| !c.is_ascii_graphic() || matches!(c, '?' | '#');
    if text.contains(is_odd) || text.contains("://") {
        return Err("expected the start of a path, as a client sends it, such as /camo");
    }
    let prefix = join(segments(text));
    Ok(Optional(Some(prefix).filter(|prefix| !prefix.is_empty())))
}
