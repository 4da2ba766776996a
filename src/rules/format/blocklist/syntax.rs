//! Which of the many syntaxes of block lists a line is in, judged by the line alone.

use super::adblock::TypedFilter;
use super::zone::Record;
use crate::net::Network;
use crate::rules::format::camo;
use crate::rules::format::parser::{before, is_address, split_word};

/// Mastodon's severities that leave a domain's media alone.
pub(super) const LESSER_SEVERITIES: [&str; 3] = ["silence", "limit", "noop"];

/// The syntax of a line.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::rules::format) enum Syntax {
    Comment,
    /// `deny|s|a.example||`
    Rule,
    /// `0.0.0.0 a.example b.example`
    Hosts,
    /// `192.0.2.0/24`
    Network,
    /// A lone word: a name, an address, a URL or a piece of one.
    Word,
    /// `[Adblock Plus 2.0]`
    AdblockHeader,
    /// `! Title:`, which the lists of uBlock Origin and AdGuard have in place of that.
    AdblockTitle,
    /// `!#if`, and Adblock's other directives.
    Directive,
    /// An Adblock filter by its anchors or options.
    Filter,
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
    /// `<html>`. A failed download can hold a line that looks like a name.
    WebPage,
    Other,
}

impl Syntax {
    pub(in crate::rules::format) fn of(text: &str) -> Self {
        Self::with_words(text).0
    }

    /// The same, with the line's first word, and what follows it unless that is a comment.
    pub(super) fn with_words(text: &str) -> (Self, &str, &str) {
        if camo::is_rule(text) {
            return (Self::Rule, text, "");
        }
        let (first, rest) = split_word(text);
        let rest = if is_comment(rest) { "" } else { rest };
        (Self::of_words(text, first, rest), first, rest)
    }

    fn of_words(text: &str, first: &str, rest: &str) -> Self {
        // Nearly all lines of a large list are one of these.
        match (first, rest) {
            (_, "") if has_scheme(first) && !first.contains('$') => return Self::Word,
            (_, "") if is_plain(first) => return Self::Word,
            (_, "") if whole_host_filter(first).is_some() => return Self::Filter,
            ("0.0.0.0" | "127.0.0.1", _) => return Self::Hosts,
            _ => {}
        }
        let starts = |prefix: &str| {
            let start = text.get(..prefix.len());
            start.is_some_and(|start| start.eq_ignore_ascii_case(prefix))
        };
        if ["!#if", "!#else", "!#endif", "!#include"]
            .into_iter()
            .any(starts)
        {
            Self::Directive
        } else if starts("! Title:") || starts("!Title:") {
            Self::AdblockTitle
        } else if is_comment(text) {
            Self::Comment
        } else if starts("[adblock") {
            Self::AdblockHeader
        } else if ["<!doctype", "<?xml", "<html", "<head", "<body"]
            .into_iter()
            .any(starts)
        {
            Self::WebPage
        } else if is_cosmetic(first) {
            Self::Cosmetic
        } else if !rest.is_empty() && is_address(first) && Record::parse(text).is_none() {
            Self::Hosts
        } else if ["address=/", "server=/", "local=/"].into_iter().any(starts) {
            Self::Dnsmasq
        } else if first.contains('/')
            && rest.is_empty()
            && before(first, b'#').parse::<Network>().is_ok()
        {
            Self::Network
        } else if ["server:", "local-zone:", "local-data:"]
            .into_iter()
            .any(starts)
        {
            Self::Unbound
        } else if is_mastodon_row(text) {
            Self::MastodonRow
        } else if starts("$TTL")
            || starts("$ORIGIN")
            || !rest.is_empty() && Record::parse(text).is_some()
        {
            Self::Zone
        } else if TypedFilter::of(text).is_some_and(|filter| filter.is_unmistakable()) {
            Self::Filter
        } else if rest.is_empty() {
            Self::Word
        } else {
            Self::Other
        }
    }
}

pub(super) fn has_scheme(word: &str) -> bool {
    word.starts_with("https://") || word.starts_with("http://")
}

/// Whether a text starts with a comment's mark. `//name` does not, since it may be a URL.
pub(super) fn is_comment(text: &str) -> bool {
    if let Some(rest) = text.strip_prefix(';') {
        // A row whose first cell is empty starts like one.
        let cell = rest.split_once(';').map_or("", |(cell, _)| cell);
        return cell.is_empty() || cell.contains(char::is_whitespace);
    }
    let Some(rest) = text.strip_prefix("//") else {
        return text.starts_with(['#', '!']);
    };
    let host = rest.split(['/', '|', ' ', '\t']).next().unwrap_or(rest);
    !host.trim_end_matches('.').contains(['.', ':']) || host.ends_with(':')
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

/// Whether a word has the marker of a cosmetic filter, after any domains.
pub(super) fn is_cosmetic(word: &str) -> bool {
    let markers = [
        "##", "#@#", "#?#", "#$#", "#%#", "#$?#", "#@?#", "#@$#", "#@%#", "#@$?#", "$$", "$@$",
    ];
    word.match_indices(['#', '$']).any(|(index, _)| {
        let (domains, rest) = word.split_at_checked(index).unwrap_or_default();
        // A domain may be a regular expression, and AdGuard puts options in brackets before them.
        let has_path =
            domains.contains('/') && !domains.starts_with(['/', '[']) && !domains.contains(",/");
        markers.iter().any(|marker| rest.starts_with(marker)) && !has_path
    })
}

/// Whether a line is a row of Mastodon's by itself, with a severity in its second cell.
fn is_mastodon_row(text: &str) -> bool {
    let severity = text.split(',').nth(1).map(str::trim);
    severity.is_some_and(|severity| severity == "suspend" || LESSER_SEVERITIES.contains(&severity))
}
