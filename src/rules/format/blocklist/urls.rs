//! The entries that are URLs, and the targets of signed ones.

use url::Url;

use super::list::ListParser;
use super::plain::{FORMS, add_host};
use super::syntax;
use crate::files::{Diagnostic, Line};
use crate::net::{host, urls};
use crate::rules::builder::RulesetBuilder;
use crate::rules::format::name;
use crate::rules::format::parser::{LineResult, before, check_characters, two_lines};
use crate::rules::lists::Entry;
use crate::signature::pasted;

impl ListParser {
    /// Adds a URL, or its host if it has no path.
    pub(super) fn add_url<'a>(
        &self,
        line: Line<'a>,
        typed: &'a str,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        let url = parse_url(typed)?;
        // One that was copied from a page's source is meant without HTML's escapes.
        if url.query().is_some_and(|query| query.contains("&amp;"))
            && let Ok(unescaped) = Url::parse(&url.as_str().replace("&amp;", "&"))
        {
            builder.add_entry(line, self.placement, Entry::Url(&unescaped))?;
        }
        if url.path() != "/" || url.query().is_some_and(|query| !query.is_empty()) {
            return builder.add_entry(line, self.placement, Entry::Url(&url));
        }
        let scope = builder.prefixes.scope_of_bare_names();
        add_host(line, &host::of(&url), scope, self.placement, builder)
            .map_err(|error| error.at(typed))
    }

    /// Adds the target of a signed URL, and so on if that is signed too. The URL itself is added as well,
    /// since it may be another site's.
    pub(super) fn add_signed_url<'a>(
        &self,
        line: Line<'a>,
        word: &'a str,
        target: Vec<u8>,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        if let Ok(url) = parse_url(word) {
            builder.add_entry(line, self.placement, Entry::Url(&url))?;
        }
        let mut next = Some(target);
        while let Some(target) = next {
            let text = urls::as_text(target.trim_ascii());
            let url = Url::parse(&urls::with_scheme(&text)).map_err(|_| {
                Diagnostic::new(
                    word,
                    "this signed URL is cut short or damaged",
                    "paste all of it with nothing around it, or write its target",
                )
            })?;
            builder.add_entry(line, self.placement, Entry::Url(&url))?;
            next = pasted::claimed_url(&text).filter(|inner| !inner.is_empty());
        }
        Ok(())
    }
}

/// Parses the URL of an entry, which may lack its scheme.
fn parse_url(typed: &str) -> Result<Url, Diagnostic<'_>> {
    check_characters(typed)?;
    if typed.starts_with("//") {
        let help = "start a comment with `#`, or a URL with https://";
        return Err(Diagnostic::new(
            typed,
            "this may be a comment or a URL",
            help,
        ));
    }
    let before_query = before(typed, b'?');
    for index in memchr::memchr3_iter(b'*', b',', b';', before_query.as_bytes()) {
        let (sign, rest) = typed
            .get(index..)
            .and_then(|it| it.split_at_checked(1))
            .unwrap_or_default();
        if sign == "*" {
            let help =
                "write an Adblock filter, as in `||example.com/*.gif`, or a star itself as %2A";
            return Err(Diagnostic::new(sign, "a URL has no wildcard", help));
        }
        if rest.starts_with("http") {
            return Err(two_lines(rest));
        }
    }
    let closes_nothing = typed.ends_with(')') && !typed.contains('(')
        || typed.ends_with(']') && !typed.contains('[');
    let ends_a_sentence = typed.ends_with('.') && typed.matches('/').count() > 2;
    if typed.ends_with(['"', '\'', '”', '>', ',', ';', '^']) || closes_nothing || ends_a_sentence
    {
        let help =
            "leave out what stands around it, or write a sign of its own as an escape, such as %2C";
        return Err(Diagnostic::new(
            typed,
            "this URL has punctuation around it",
            help,
        ));
    }
    let after_scheme = typed
        .trim_start_matches(|letter: char| letter.is_ascii_alphabetic())
        .strip_prefix("://");
    let parsed = match after_scheme {
        Some(_) => Url::parse(typed),
        None => Url::parse(&format!("http://{typed}")),
    };
    let is_usable = |url: &Url| {
        let has_name = |name: &str| name.contains('.') && syntax::is_plain(name);
        matches!(url.scheme(), "http" | "https") && url.domain().is_none_or(has_name)
    };
    let url = parsed.ok().filter(is_usable);
    let url = url.ok_or_else(|| Diagnostic::new(typed, "this is no http or https URL", FORMS))?;
    if let Some(url::Host::Ipv4(_)) = url.host() {
        let rest = after_scheme.unwrap_or(typed);
        let is_like_a_network = typed.contains('/') && !typed.contains(char::is_alphabetic);
        if is_like_a_network || name::has_two_readings(before(before(rest, b'/'), b':')) {
            return Err(name::two_readings(typed));
        }
    }
    Ok(url)
}
