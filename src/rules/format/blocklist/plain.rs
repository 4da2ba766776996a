//! The plain entries: lines of a hosts file, names, networks, URLs, and the targets of signed URLs.

use ipnet::Ipv4Subnets;
use url::Url;

use super::{EntryLine, FORMS, has_scheme, is_comment, is_plain, is_regex, no_entry};
use crate::files::Diagnostic;
use crate::net::{Network, ParsedHost, host, urls};
use crate::rules::format::LineResult;
use crate::rules::format::words::{self, before, is_address, names_a_host};
use crate::rules::index::HostScope;
use crate::rules::lists::{Entry, Filter};
use crate::signature::pasted;

/// The names that a system's own hosts file gives to itself.
const OWN_NAMES: [&str; 16] = [
    "0.0.0.0",
    "broadcasthost",
    "ip6-allhosts",
    "ip6-allnodes",
    "ip6-allrouters",
    "ip6-localhost",
    "ip6-localnet",
    "ip6-loopback",
    "ip6-mcastprefix",
    "local",
    "localhost",
    "localhost.localdomain",
    "localhost4",
    "localhost4.localdomain4",
    "localhost6",
    "localhost6.localdomain6",
];

impl<'a> EntryLine<'a, '_> {
    /// Adds the names that follow an address. One that is broken does not keep the others from being refused.
    pub(super) fn add_hosts(&mut self, address: &'a str, rest: &'a str) -> LineResult<'a> {
        let scope = self.loader.prefixes.scope_of_bare_names();
        let is_sink = ["0", "127.", "::"]
            .iter()
            .any(|sink| address.starts_with(sink));
        let words = before(rest, b'#').split_whitespace();
        let mut outcome = Ok(());
        for word in words.take_while(|word| !is_comment(word)) {
            let added = if is_own_name(word) {
                Ok(())
            } else if is_sink && is_url(word) {
                self.add_url(word)
            } else if is_sink || !is_number(word) && word.contains('.') {
                self.add_host(word, scope)
            } else if !is_number(word) {
                let problem = "a name follows the address in a hosts file";
                Err(Diagnostic::new(word, problem, "start a remark with `#`"))
            } else if word == "0" || !is_address(word) {
                // Lists of addresses say how often each was reported.
                self.add_host(address, scope)
            } else {
                let problem = "this may be a mask or the end of a range";
                let help = "write it as in 192.0.2.0/24 or 192.0.2.7-192.0.2.9";
                Err(Diagnostic::new(word, problem, help))
            };
            outcome = outcome.and(added);
        }
        outcome
    }

    /// Adds a word that stands alone on its line.
    pub(super) fn add_word(&mut self, word: &'a str) -> LineResult<'a> {
        if !word.starts_with("//")
            && let Some(target) = pasted::claimed_url(word)
        {
            return self.add_signed_url(word, target);
        }
        if self.list.is_adblock && !could_be_a_name(word) {
            // It is both where it can be, so that it refuses no less than in any other list.
            let is_name = word.strip_prefix('.').is_some_and(host::is_name)
                && host::parse(word.trim_matches('.')).is_some();
            if has_scheme(word) && !word.contains(['^', '|']) || is_name {
                let _ = self.add_plain_word(word);
            }
            return self.add_filter();
        }
        if is_piece_of_a_url(word) {
            return self.add_filter();
        }
        self.add_plain_word(word)
    }

    /// Adds a name, an address, a range of addresses or a URL.
    fn add_plain_word(&mut self, word: &'a str) -> LineResult<'a> {
        let name = before(word, b'#');
        if name.starts_with(['+', '-']) {
            return Err(no_entry(name));
        }
        if is_url(name) {
            return self.add_url(word);
        }
        let ends_in_digit = name.ends_with(|last: char| last.is_ascii_digit());
        if ends_in_digit
            && let Some((first, last)) = name.split_once('-')
            && let (Ok(first), Ok(last)) = (first.parse(), last.parse())
            && first <= last
        {
            for network in Ipv4Subnets::new(first, last, 0) {
                self.add(Entry::Network(network.into()))?;
            }
            return Ok(());
        }
        if is_own_name(name) {
            return Ok(());
        }
        let dotted = if name.starts_with(char::is_alphanumeric) {
            name
        } else {
            name.trim_end_matches('.')
        };
        if !dotted.contains(['.', ':', '。']) {
            let problem = "a word with no dot may be a heading or a top-level domain";
            let help = "put a `#` before a heading, and `*.` before a top-level domain";
            let diagnostic = Diagnostic::new(name, problem, help);
            if self.list.is_adblock {
                // As a filter it would refuse every URL that holds the word, which camod does not honour.
                return self.skip(&diagnostic);
            }
            return Err(diagnostic);
        }
        let scope = self.loader.prefixes.scope_of_bare_names();
        self.add_host(name, scope)?;
        let is_bare = !name.starts_with(['.', '*']) && !ends_in_digit && !name.contains(':');
        self.loader.file.exact_names += usize::from(is_bare && scope == HostScope::Host);
        Ok(())
    }

    /// Adds a name or an address, which need not be a part of the line.
    pub(super) fn add_host<'host>(
        &mut self,
        typed: &'host str,
        scope: HostScope,
    ) -> LineResult<'host>
    where
        'a: 'host,
    {
        let (name, scope) = match typed.strip_prefix("*.").or(typed.strip_prefix('.')) {
            Some(parent) => (parent, HostScope::HostAndBelow),
            None => (typed, scope),
        };
        match words::parse_host(name) {
            Ok(ParsedHost::Name(name)) => self.add(Entry::Host(&name, scope)),
            Ok(ParsedHost::Address(address)) => self.add(Entry::Network(address.into())),
            Err(_) if is_impossible_name(name) || typed.starts_with("*.") && is_number(name) => {
                let help = "a label has 1 to 63 characters, and is valid in IDNA";
                self.skip(&Diagnostic::new(name, "no URL can have this name", help))
            }
            Err(_) if is_glob(typed) => self.add(Entry::Filter(None, Filter::for_hosts(typed))),
            Err(_) if is_regex(typed) || typed.contains([',', ';', '|']) => Err(no_entry(typed)),
            Err(error) => Err(error),
        }
    }

    pub(super) fn add_network(&mut self, typed: &'a str) -> LineResult<'a> {
        let network: Network = typed.parse().map_err(|_| no_entry(typed))?;
        // Lists of unroutable IPv6 networks hold this one, and do not mean the whole IPv4 internet.
        if typed.contains(':') && typed.ends_with("/96") && network.ends().0.is_ipv4() {
            let help = "if that is meant, write 0.0.0.0/0";
            return Err(Diagnostic::new(typed, "this network is all of IPv4", help));
        }
        self.add(Entry::Network(network))
    }

    /// Adds a URL, or its host if it has no path.
    pub(super) fn add_url(&mut self, typed: &'a str) -> LineResult<'a> {
        let url = parse_url(typed)?;
        let query = url.query().unwrap_or_default();
        // One that was copied from a page's source is meant without HTML's escapes.
        if query.contains("&amp;")
            && let Ok(unescaped) = Url::parse(&url.as_str().replace("&amp;", "&"))
        {
            self.add(Entry::Url(&unescaped))?;
        }
        if url.path() != "/" || !query.is_empty() {
            return self.add(Entry::Url(&url));
        }
        let scope = self.loader.prefixes.scope_of_bare_names();
        self.add_host(&host::of(&url), scope)
            .map_err(|error| error.at(typed))
    }

    /// Adds the target of a signed URL, and so on if that is signed too. The URL itself is added as well,
    /// since it may be another site's.
    fn add_signed_url(&mut self, word: &'a str, mut target: Vec<u8>) -> LineResult<'a> {
        if let Ok(url) = parse_url(word) {
            self.add(Entry::Url(&url))?;
        }
        loop {
            let text = urls::as_text(target.trim_ascii());
            let Ok(url) = Url::parse(&urls::with_scheme(&text)) else {
                let problem = "this signed URL is cut short or damaged";
                let help = "paste all of it with nothing around it, or write its target";
                return Err(Diagnostic::new(word, problem, help));
            };
            self.add(Entry::Url(&url))?;
            match pasted::claimed_url(&text) {
                Some(inner) if !inner.is_empty() => target = inner,
                _ => return Ok(()),
            }
        }
    }
}

/// Parses the URL of an entry, which may lack its scheme.
fn parse_url(typed: &str) -> Result<Url, Diagnostic<'_>> {
    check_is_only_a_url(typed)?;
    let after_scheme = typed
        .trim_start_matches(|letter: char| letter.is_ascii_alphabetic())
        .strip_prefix("://");
    let parsed = match after_scheme {
        Some(_) => Url::parse(typed),
        None => Url::parse(&format!("http://{typed}")),
    };
    let is_name = |name: &str| name.contains('.') && is_plain(name);
    let is_usable =
        |url: &Url| matches!(url.scheme(), "http" | "https") && url.domain().is_none_or(is_name);
    let Some(url) = parsed.ok().filter(is_usable) else {
        let problem = "this is no http or https URL";
        return Err(Diagnostic::new(typed, problem, FORMS));
    };
    if let Some(url::Host::Ipv4(_)) = url.host() {
        let authority = before(after_scheme.unwrap_or(typed), b'/');
        let is_like_a_network = typed.contains('/') && !typed.contains(char::is_alphabetic);
        if is_like_a_network || words::has_two_readings(before(authority, b':')) {
            return Err(words::two_readings(typed));
        }
    }
    Ok(url)
}

/// Refuses a URL that may be something else, or has something else with it.
fn check_is_only_a_url(typed: &str) -> LineResult<'_> {
    words::check_characters(typed)?;
    if typed.starts_with("//") {
        let problem = "this may be a comment or a URL";
        let help = "start a comment with `#`, or a URL with https://";
        return Err(Diagnostic::new(typed, problem, help));
    }
    for index in memchr::memchr3_iter(b'*', b',', b';', before(typed, b'?').as_bytes()) {
        let sign = typed.get(index..=index).unwrap_or_default();
        let rest = typed.get(index + 1..).unwrap_or_default();
        if sign == "*" {
            let help =
                "write an Adblock filter, as in `||example.com/*.gif`, or a star itself as %2A";
            return Err(Diagnostic::new(sign, "a URL has no wildcard", help));
        }
        if rest.starts_with("http") {
            return Err(words::two_lines(rest));
        }
    }
    let ends_in_a_sign = typed.ends_with(['"', '\'', '”', '>', ',', ';', '^']);
    let closes_nothing = typed.ends_with(')') && !typed.contains('(')
        || typed.ends_with(']') && !typed.contains('[');
    let ends_a_sentence = typed.ends_with('.') && typed.matches('/').count() > 2;
    if ends_in_a_sign || closes_nothing || ends_a_sentence {
        let problem = "this URL has punctuation around it";
        let help =
            "leave out what stands around it, or write a sign of its own as an escape, such as %2C";
        return Err(Diagnostic::new(typed, problem, help));
    }
    Ok(())
}

/// Whether a word is of a name's letters alone, and yet no URL can have it, as with `a..example`.
fn is_impossible_name(word: &str) -> bool {
    let is_of_a_name = |character: char| character.is_alphanumeric() || ".-_".contains(character);
    // One that ends in a number is a broken address, or runs into the next line of a hosts file.
    let last_label = word.rsplit('.').find(|label| !label.is_empty());
    word.chars().all(is_of_a_name)
        && last_label.is_some_and(|label| label.contains(char::is_alphabetic))
        && host::parse(word).is_none()
}

/// Whether a word is a name with stars in it, such as `ads-*.example`.
fn is_glob(word: &str) -> bool {
    // In `a.example*.b.example`, two lines have been joined.
    let follows_a_name = matches!(word.split_once("*."), Some((start, _)) if names_a_host(start));
    word.contains('*')
        && !follows_a_name
        && !word.starts_with(".*")
        && word.split('*').all(is_plain)
        && word.contains(char::is_alphabetic)
}

/// Whether a word has more of a URL than its host.
fn is_url(word: &str) -> bool {
    if has_scheme(word) {
        return true;
    }
    if is_plain(word) {
        return false;
    }
    let (_, port) = word.split_once(':').unwrap_or_default();
    port.parse::<u16>().is_ok() || word.contains(['/', '?', '@']) && !is_regex(word)
}

fn is_number(word: &str) -> bool {
    word.bytes()
        .all(|byte| byte.is_ascii_digit() || byte == b'.')
}

fn is_own_name(word: &str) -> bool {
    OWN_NAMES.iter().any(|name| name.eq_ignore_ascii_case(word))
}

/// Whether a word of an Adblock list is a name or a title, if perhaps a broken one, and no filter.
fn could_be_a_name(word: &str) -> bool {
    let name = word.strip_prefix("*.").unwrap_or(word);
    let starts_as_one = name.starts_with(|first: char| first.is_alphanumeric() || first == '"');
    starts_as_one && !name.contains(['/', '?', '&', '=', '^', '*', '|'])
}

/// Whether a word can only be an Adblock filter, such as `/pixel.gif?` or `*.mov^`.
fn is_piece_of_a_url(word: &str) -> bool {
    let starts_within =
        word.starts_with(['/', '?', '&']) && !word.starts_with("//") || word.starts_with("://");
    starts_within || word.starts_with(['*', '.']) && word.ends_with('^')
}
