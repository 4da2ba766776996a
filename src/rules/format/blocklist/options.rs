//! The options of an Adblock filter, decided once for the only request that camod makes: a GET of
//! a third-party image, on a page that is not known.

use crate::files::Diagnostic;
use crate::rules::format::name;
use crate::rules::lists::HostCondition;
use crate::rules::rule::HostScope;

/// What is left to do about the options of a filter that applies.
#[derive(Default)]
pub(super) struct Options {
    /// Whether the list's own exceptions cannot lift it.
    pub(super) is_important: bool,
    pub(super) matches_case: bool,
    pub(super) hosts: Vec<HostCondition>,
}

/// What an option is about.
#[derive(Clone, Copy, PartialEq)]
enum OptionKind {
    /// A type of request, and whether an image is of it.
    Type(bool),
    /// A party, and whether it is the third.
    Party(bool),
    /// The pages that it holds on.
    Pages,
    /// The methods of HTTP or the types of DNS query that it holds for, and ours among them.
    OneOf(&'static str),
    /// The hosts that it holds for.
    Hosts,
    ExceptHosts,
    Important,
    MatchCase,
    /// It gives a surrogate for what it refuses.
    Redirect,
    /// It changes a request or a page, or needs what only a browser or a name server knows.
    NotARefusal,
    Remark,
}

impl Options {
    /// `None` if the filter cannot apply, even if it also has an option that is not known.
    pub(super) fn parse(typed: &str, is_exception: bool) -> Result<Option<Self>, Diagnostic<'_>> {
        let (mut options, mut problem) = (Self::default(), None);
        let mut is_of_a_named_type = None;
        for option in typed.split(',') {
            let (is_negated, name, value) = split(option);
            let mut values = value.split('|').filter(|value| !value.is_empty());
            let holds = match kind(name) {
                Some(OptionKind::Type(is_image)) if is_negated => !is_image,
                Some(OptionKind::Type(is_image)) => {
                    *is_of_a_named_type.get_or_insert(false) |= is_image;
                    true
                }
                Some(OptionKind::Party(is_third)) => is_third != is_negated,
                Some(OptionKind::Pages) => values.all(|page| page.starts_with('~')),
                Some(OptionKind::OneOf(ours)) => {
                    let is_ours = |value: &str| value.eq_ignore_ascii_case(ours);
                    let leaves_ours =
                        |value: &str| value.strip_prefix('~').is_some_and(|it| !is_ours(it));
                    values.clone().any(is_ours) || values.all(leaves_ours)
                }
                Some(OptionKind::Redirect) => !is_exception,
                Some(OptionKind::NotARefusal) => name == "dnsrewrite" && is_dns_refusal(value),
                Some(other) => {
                    problem = problem.or(options.note(other, option, value).err());
                    true
                }
                None => {
                    problem = problem.or(Some(unusable(option)));
                    true
                }
            };
            if !holds {
                return Ok(None);
            }
        }
        match (is_of_a_named_type, problem) {
            (Some(false), _) => Ok(None),
            (_, Some(problem)) => Err(problem),
            _ => Ok(Some(options)),
        }
    }

    fn note<'a>(
        &mut self,
        kind: OptionKind,
        option: &'a str,
        value: &str,
    ) -> Result<(), Diagnostic<'a>> {
        self.is_important |= kind == OptionKind::Important;
        self.matches_case |= kind == OptionKind::MatchCase;
        if matches!(kind, OptionKind::Hosts | OptionKind::ExceptHosts) {
            for typed in value.split('|') {
                let (domain, _) = name::parse(typed.trim_start_matches('~'), HostScope::Host)
                    .map_err(|_| unusable(option))?;
                let is_included = kind == OptionKind::Hosts && !typed.starts_with('~');
                self.hosts.push(HostCondition {
                    domain: domain.into_owned(),
                    is_included,
                });
            }
        }
        Ok(())
    }
}

/// Whether the text after a `$` starts with the name of an option, known or not.
pub(super) fn starts_like_one(text: &str) -> bool {
    let name = text
        .split([',', '='])
        .next()
        .unwrap_or_default()
        .trim_start_matches('~');
    !name.is_empty()
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_'))
}

pub(super) fn has_known_one(typed: &str) -> bool {
    typed
        .split(',')
        .any(|option| kind(split(option).1).is_some())
}

/// The options in one spelling and order, and without `badfilter`.
pub(super) fn canonical(typed: &str) -> String {
    let spell = |option| {
        let (is_negated, name, value) = split(option);
        let mut values = Vec::from_iter(value.split('|'));
        values.sort_unstable();
        format!("{is_negated} {} {values:?}", full_name(name))
    };
    let kept = typed
        .split(',')
        .filter(|option| !matches!(*option, "" | "badfilter"));
    let mut options = Vec::from_iter(kept.map(spell));
    options.sort_unstable();
    options.join(",")
}

/// Whether an option is negated, its name, and its value.
fn split(option: &str) -> (bool, &str, &str) {
    let (name, value) = option.split_once('=').unwrap_or((option, ""));
    (name.starts_with('~'), name.trim_start_matches('~'), value)
}

/// The name that a short one of uBlock Origin stands for.
fn full_name(name: &str) -> &str {
    match name {
        "3p" => "third-party",
        "1p" => "first-party",
        "from" => "domain",
        "css" => "stylesheet",
        "doc" => "document",
        "frame" => "subdocument",
        "xhr" => "xmlhttprequest",
        full => full,
    }
}

fn kind(name: &str) -> Option<OptionKind> {
    let is_among = |names: &str| names.split(' ').any(|known| known == name);
    Some(match full_name(name) {
        "image" | "all" => OptionKind::Type(true),
        "document" | "font" | "media" | "object" | "other" | "ping" | "popup" | "script"
        | "stylesheet" | "subdocument" | "websocket" | "xmlhttprequest" => OptionKind::Type(false),
        "third-party" | "strict3p" | "strict-third-party" => OptionKind::Party(true),
        "first-party" | "strict1p" | "strict-first-party" => OptionKind::Party(false),
        "domain" => OptionKind::Pages,
        "method" => OptionKind::OneOf("get"),
        "dnstype" => OptionKind::OneOf("a"),
        "to" => OptionKind::Hosts,
        "denyallow" => OptionKind::ExceptHosts,
        "important" => OptionKind::Important,
        "match-case" => OptionKind::MatchCase,
        "redirect" | "rewrite" | "empty" => OptionKind::Redirect,
        _ if is_among(RARE_TYPES) => OptionKind::Type(false),
        _ if is_among(NOT_REFUSALS) => OptionKind::NotARefusal,
        _ if name == "reason" || name.bytes().all(|byte| byte == b'_') => OptionKind::Remark,
        _ => return None,
    })
}

/// The further types of request, and the switches of a page's filtering that lists write like them.
const RARE_TYPES: &str = "beacon content ehide elemhide extension genericblock generichide ghide inline-font \
    inline-script jsinject mp4 object-subrequest popunder shide specifichide urlblock webrtc";
/// The names of [`OptionKind::NotARefusal`].
const NOT_REFUSALS: &str = "app badfilter client cname cookie csp ctag dnsrewrite header hls ipaddress jsonprune \
    network permissions queryprune redirect-rule referrerpolicy removeheader removeparam replace sitekey stealth \
    uritransform urlskip urltransform";

/// Whether the value of a `$dnsrewrite` leads nowhere.
fn is_dns_refusal(value: &str) -> bool {
    let refusals = [
        "NXDOMAIN",
        "REFUSED",
        "0.0.0.0",
        "127.0.0.1",
        "::",
        "ad-block.dns.adguard.com",
    ];
    value.split(';').any(|part| refusals.contains(&part))
}

fn unusable(option: &str) -> Diagnostic<'_> {
    Diagnostic::new(
        option,
        "camod cannot use this Adblock option",
        "without it, the filter might refuse too much",
    )
}
