//! The trie and the globs, held against a matcher too simple to be wrong, and files that grow.

use proptest::prelude::*;

use super::*;
use crate::rules::path;

const PATTERN: &str = "[/*]([abA/*]|%E9|E|9){0,5}";
const PATH: &str = "(/([abAE9]|%E9){1,2}){0,3}/?";

/// Deny rules and entries of every syntax.
const DENIALS: [&str; 20] = [
    "deny||{host}||",
    "deny|s|{host}||/{n}*",
    "{host}",
    "*.{host}",
    ".{host}",
    "http://{host}/{n}",
    "https://{host}/",
    "{host}/{n}",
    "0.0.0.0 {host}",
    "||{host}^",
    "||{host}/{n}",
    "||*.{host}^",
    "||{host}^$important",
    "/{n}.gif?",
    "/{n}$image",
    "_{n}.",
    "address=/{host}/#",
    "{host} CNAME .",
    "{host},suspend",
    "192.0.2.{n}",
];
/// Other lines that can be appended: headers, comments, slips, and those of other formats.
const OTHER_LINES: [&str; 23] = [
    "! Title: a",
    "[Adblock Plus]",
    "# {host}",
    "//{host}/{n}",
    "Some words",
    "deny {host}",
    "Host {host}\nDenyPath /{n}",
    "Host {host}",
    "invalid .+{n}",
    "invalid .*{n} last",
    "loop {n}",
    "loop 0",
    "replace {n} x",
    "!#if other",
    "!#else",
    "!#endif",
    "domain,severity",
    "reason,url",
    "{host},noop",
    "spam,\"{host}",
    "$ORIGIN {host}.",
    "@ SOA {host}. {host}. (",
    "##.banner",
];
/// The lines that are there to lift.
const LIFTING_LINES: [&str; 6] = [
    "allow|s|{host}||",
    "valid http://{host}/{n}",
    "valid .*",
    "@@||{host}/{n}",
    "||{host}^\n@@||b*.a.test^",
    "||{host}^$badfilter",
];

fn line_of(forms: Vec<&'static str>) -> impl Strategy<Value = String> {
    (prop::sample::select(forms), "([ab]\\.)?[ab]\\.test", "[12]")
        .prop_map(|(form, host, n)| form.replace("{host}", &host).replace("{n}", &n) + "\n")
}

/// A rule as the simple matcher takes it.
#[derive(Clone, Debug)]
struct NaiveRule {
    allow: bool,
    subdomains: bool,
    domain: String,
    ignore_case: bool,
    pattern: String,
}

impl NaiveRule {
    fn line(&self) -> String {
        let action = if self.allow { "allow" } else { "deny" };
        let s = if self.subdomains { "s" } else { "" };
        let i = if self.ignore_case { "i" } else { "" };
        format!("{action}|{s}|{}|{i}|{}\n", self.domain, self.pattern)
    }

    fn matches(&self, host: &str, path: &str) -> bool {
        let host_matches = match self.domain.strip_prefix('*') {
            Some(suffix) => host.ends_with(suffix),
            None => {
                host == self.domain
                    || self.subdomains && host.ends_with(&format!(".{}", self.domain))
            }
        };
        host_matches
            && (self.pattern.is_empty() || naive_glob(&self.pattern, path, self.ignore_case))
    }
}

fn naive_glob(pattern: &str, path: &str, ignore_case: bool) -> bool {
    fn backtrack(pattern: &[u8], path: &[u8]) -> bool {
        match pattern.split_first() {
            None => path.is_empty(),
            Some((b'*', rest)) => (0..=path.len()).any(|skip| backtrack(rest, &path[skip..])),
            Some((byte, rest)) => path.first() == Some(byte) && backtrack(rest, &path[1..]),
        }
    }
    let prepare = |text: &str| {
        let text = text.replace("%E9", "~");
        if ignore_case {
            text.to_lowercase()
        } else {
            text
        }
    };
    backtrack(prepare(pattern).as_bytes(), prepare(path).as_bytes())
}

fn rules() -> impl Strategy<Value = Vec<NaiveRule>> {
    let pattern = prop_oneof![1 => Just(String::new()), 4 => PATTERN, 2 => PATH];
    let domain = "\\*|(\\*\\.)?([ab]\\.){0,2}[ab]";
    let rule = (
        prop::bool::weighted(0.2),
        any::<bool>(),
        domain,
        any::<bool>(),
        pattern,
    );
    let rule = rule.prop_map(
        |(allow, subdomains, domain, ignore_case, pattern)| NaiveRule {
            allow,
            subdomains,
            domain,
            ignore_case,
            pattern,
        },
    );
    prop::collection::vec(rule, 0..10)
}

fn urls(path: &'static str) -> impl Strategy<Value = Vec<Url>> {
    let url = ("([ab]\\.){0,3}[ab]", path).prop_map(|(host, path)| format!("http://{host}{path}"));
    prop::collection::vec(url.prop_map(|url| url.parse().unwrap()), 20)
}

fn compile(rules: &[NaiveRule]) -> Ruleset {
    ruleset(rules.iter().map(NaiveRule::line).collect::<String>())
}

proptest! {
    #![proptest_config(crate::util::seeded_cases(300))]

    #[test]
    fn globs_agree_with_backtracking(pattern in PATTERN, paths in prop::collection::vec(PATH, 30)) {
        for path in paths {
            prop_assert_eq!(path::glob_matches(&pattern, &path), naive_glob(&pattern, &path, false), "{}", path);
        }
    }

    #[test]
    fn the_trie_agrees_with_trying_every_rule(rules in rules(), urls in urls(PATH)) {
        let compiled = compile(&rules);
        let (allows, denies): (Vec<_>, Vec<_>) = rules.iter().partition(|rule| rule.allow);
        for url in urls {
            let matches = |rule: &&NaiveRule| rule.matches(url.host_str().unwrap(), url.path());
            let accepted = (allows.is_empty() || allows.iter().any(matches)) && !denies.iter().any(matches);
            prop_assert_eq!(compiled.judge(&url).is_ok(), accepted, "{}", url);
        }
    }

    #[test]
    fn order_makes_no_difference(
        (rules, shuffled) in rules().prop_flat_map(|rules| (Just(rules.clone()), Just(rules).prop_shuffle())),
        urls in urls("/([abA/]|%2F){0,4}"),
    ) {
        let first = compile(&rules);
        let second = compile(&shuffled);
        for url in urls {
            prop_assert_eq!(first.judge(&url).is_ok(), second.judge(&url).is_ok(), "{}", url);
        }
    }

    #[test]
    fn appending_any_other_line_lifts_nothing_or_is_an_error(
        start in prop::collection::vec(line_of([&DENIALS[..], &OTHER_LINES, &LIFTING_LINES].concat()), 1..5),
        more in prop::collection::vec((line_of([&DENIALS[..], &OTHER_LINES].concat()), prop::sample::select(&[1, 3, 25][..])), 1..4),
    ) {
        let places = ["a.test", "b.test", "a.a.test", "b.a.test", "a.b.test", "b.b.test:81", "192.0.2.1"];
        let paths = ["/", "/1", "/2", "/12", "/1.gif?", "/a_2.gif", "/?from=x.a.test"];
        let refused = |rules: &Ruleset| {
            let urls = places.iter().flat_map(|place| paths.map(|path| format!("{place}{path}")));
            let urls = urls.flat_map(|typed| ["http", "https"].map(|scheme| url(&format!("{scheme}://{typed}"))));
            urls.filter(|url| rules.judge(url).is_err()).collect::<Vec<_>>()
        };
        let mut file = start.concat();
        let mut before = load(&file).map(|(rules, _)| refused(&rules)).unwrap_or_default();
        for (line, count) in more {
            file += &line.repeat(count);
            // A file that does not load leaves the old rules in force.
            let Ok((rules, _)) = load(&file) else { continue };
            let after = refused(&rules);
            for url in before {
                prop_assert!(after.contains(&url), "{} by\n{}", url, file);
            }
            before = after;
        }
    }

    #[test]
    fn spelling_is_idempotent(typed in "/([a/.*%\\\\ü25]|%2[eEfF5A]|%5c|%c3|%BC){0,12}") {
        let once = path::spell(&typed);
        prop_assert_eq!(&path::spell(&once), &once);
        let pattern = path::spell_pattern(&typed);
        prop_assert_eq!(&path::spell_pattern(&pattern), &pattern);
        prop_assert!(pattern.contains('*') || pattern == once);
        if let Some(lenient) = path::read_leniently(&once) {
            prop_assert_eq!(path::read_leniently(&lenient), None);
            prop_assert_eq!(&path::spell(&lenient), &lenient);
        }
    }
}
