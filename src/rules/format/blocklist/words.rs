//! What several syntaxes ask of a word.

use std::net::IpAddr;

pub(super) fn is_address(word: &str) -> bool {
    let without_zone = word.split(['%']).next().unwrap_or(word);
    word == "0" || without_zone.parse::<IpAddr>().is_ok()
}

/// What precedes a `#` or a `;`.
pub(super) fn before_comment(text: &str) -> &str {
    let end = memchr::memchr2(b'#', b';', text.as_bytes());
    end.and_then(|end| text.get(..end)).unwrap_or(text)
}
