//! Which of the many syntaxes of block lists a line is in, judged by the line alone.

use super::adblock::TypedFilter;
use super::mastodon;
use super::zone::Record;
use crate::net::Network;
use crate::rules::format::parser::{before_comment, is_address, split_word};

/// The syntax of a line.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Shape {
    Comment,
    /// `[Adblock Plus 2.0]`
    AdblockHeader,
    /// `0.0.0.0 a.example b.example`
    Hosts,
    /// `192.0.2.0/24`
    Network,
    /// `https://a.example/b`
    Url,
    /// A lone word that could be a name, if perhaps a broken one.
    Word,
    /// An Adblock filter by its anchors or options.
    Filter,
    /// A piece of a URL, such as `/pixel.gif?`.
    Fragment,
    /// `a.example##.banner`, which hides a part of a page.
    Cosmetic,
    /// `address=/a.example/#`
    Dnsmasq,
    /// `local-zone: "a.example" always_null`
    Unbound,
    /// `a.example CNAME .`, or any other line of a zone file.
    Zone,
    /// `a.example,suspend,true`
    MastodonRow,
    Other,
}

/// The shape of a line, its first word, and what follows that word unless it is a comment.
pub(super) fn of(text: &str) -> (Shape, &str, &str) {
    let (first, rest) = split_word(text);
    let rest = if rest.starts_with(['#', '!', ';']) {
        ""
    } else {
        rest
    };
    // Nearly all lines of a large list are one of these.
    let shape = match (first, rest.is_empty()) {
        ("0.0.0.0" | "127.0.0.1", false) => Shape::Hosts,
        (_, true) if is_plain(first) => Shape::Word,
        (_, true) if whole_host_filter(first).is_some() => Shape::Filter,
        _ => classify(text, first, rest),
    };
    (shape, first, rest)
}

/// The host of a filter that is `||host^`, with no option but one that always holds.
pub(super) fn whole_host_filter(word: &str) -> Option<&str> {
    let (host, options) = word.strip_prefix("||")?.split_once(['^'])?;
    let holds = matches!(options, "" | "$third-party" | "$3p" | "$image" | "$all");
    (holds && is_plain(host)).then_some(host)
}

/// Whether a word has only the characters of a name in ASCII.
pub(super) fn is_plain(word: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() | matches!(byte, b'.' | b'-' | b'_');
    word.bytes().fold(true, |all, byte| all & is_plain(byte))
}

fn classify(text: &str, first: &str, rest: &str) -> Shape {
    let starts = |prefix: &str| {
        text.get(..prefix.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(prefix))
    };
    match () {
        () if text.starts_with(['#', '!', ';']) => Shape::Comment,
        () if starts("[adblock") => Shape::AdblockHeader,
        () if rest.is_empty() && (starts("http://") || starts("https://")) => Shape::Url,
        () if is_cosmetic(first) => Shape::Cosmetic,
        () if !rest.is_empty() && is_address(first) => Shape::Hosts,
        () if ["address=/", "server=/", "local=/"].into_iter().any(starts) => Shape::Dnsmasq,
        () if first.contains('/') && before_comment(first).parse::<Network>().is_ok() => {
            Shape::Network
        }
        () if ["server:", "local-zone:", "local-data:"]
            .into_iter()
            .any(starts) =>
        {
            Shape::Unbound
        }
        () if mastodon::is_row(text) => Shape::MastodonRow,
        () if starts("$TTL")
            || starts("$ORIGIN")
            || !rest.is_empty() && Record::parse(text).is_some() =>
        {
            Shape::Zone
        }
        () if TypedFilter::of(text).is_some_and(|filter| filter.is_unmistakable()) => Shape::Filter,
        () if !rest.is_empty() => Shape::Other,
        () if is_fragment(first) => Shape::Fragment,
        () => Shape::Word,
    }
}

/// Whether a word has the marker of a cosmetic filter, after any domains.
pub(super) fn is_cosmetic(word: &str) -> bool {
    let has_marker = |(domains, rest): (&str, &str)| {
        !domains.contains('/') && rest.starts_with(['#', '@', '?', '$', '%'])
    };
    word.split_once('#').is_some_and(has_marker)
        || word
            .split_once("$$")
            .is_some_and(|(domains, _)| !domains.contains('/'))
}

fn is_fragment(word: &str) -> bool {
    word.starts_with(['/', '?', '&', '=', '.', '_', '-', ':', '*'])
        && !word.starts_with("//")
        && word.contains(['/', '?', '&', '=', '^'])
        && word.bytes().filter(u8::is_ascii_alphanumeric).count() > 1
}
