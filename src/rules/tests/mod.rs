//! The formats, each tested from the text of a file to its verdicts.

mod adblock;
mod blocklist;
mod camo;
mod capek;
mod exceptions;
mod files;
mod nutch;
mod properties;
mod strictness;
mod tables;
mod takedowns;

use url::Url;

use super::file::{Format, RuleFile};
use super::load::Loader;
use super::ruleset::Ruleset;
use crate::files::{Diagnostics, Source};

/// The files are named `rules.txt`, `rules2.txt` and so on.
fn load_all(files: &[&[u8]]) -> Result<(Ruleset, Diagnostics), Diagnostics> {
    let files: Vec<_> = files.iter().map(|content| ("", content)).collect();
    load_prefixed(&files)
}

/// Each file comes after the prefixes of its name, such as `except:`.
fn load_prefixed(
    files: &[(&str, impl AsRef<[u8]>)],
) -> Result<(Ruleset, Diagnostics), Diagnostics> {
    let mut loader = Loader::default();
    for (name, (prefixes, content)) in ["rules.txt", "rules2.txt", "rules3.txt", "rules4.txt"]
        .iter()
        .zip(files)
    {
        let prefixes = RuleFile::named(prefixes.as_ref()).prefixes;
        loader.read(
            name,
            prefixes,
            Source::from_bytes(content.as_ref(), 1 << 30),
        );
    }
    loader.finish()
}

fn load(content: impl AsRef<[u8]>) -> Result<(Ruleset, Diagnostics), Diagnostics> {
    load_all(&[content.as_ref()])
}

#[track_caller]
fn ruleset(content: impl AsRef<[u8]>) -> Ruleset {
    load(content).unwrap().0
}

/// One on each line.
#[track_caller]
fn errors(content: impl AsRef<[u8]>) -> String {
    format!("{:#}", load(content).err().unwrap())
}

#[track_caller]
fn warnings(content: impl AsRef<[u8]>) -> Vec<String> {
    load(content).unwrap().1.lines().collect()
}

/// Each line is given after a good one, and must be the one error.
#[track_caller]
fn assert_mistakes(good: &str, mistakes: &[(&str, &str)]) {
    for (line, advice) in mistakes {
        let errors = errors(format!("{good}\n{line}"));
        let location = format!("rules.txt:{}: ", good.lines().count() + 1);
        assert!(
            errors.starts_with(&location) && errors.lines().count() == 1,
            "{errors}"
        );
        assert!(
            errors.contains(advice) && errors.ends_with(line),
            "{errors}"
        );
    }
}

/// The rules of a list that is given as `blocklist:`, and its warnings.
#[track_caller]
fn published(content: impl AsRef<[u8]>) -> (Ruleset, String) {
    let (rules, warnings) = load_prefixed(&[("blocklist:", content)]).unwrap();
    (rules, format!("{warnings:#}"))
}

/// Each line is given after a good one, and must be the one warning.
#[track_caller]
fn assert_lints(good: &str, lints: &[(&str, &str)]) {
    for (line, advice) in lints {
        let warnings = warnings(format!("{good}\n{line}"));
        assert!(
            matches!(&warnings[..], [only] if only.contains(advice)),
            "{line}: {warnings:?}"
        );
    }
}

fn url(typed: &str) -> Url {
    if typed.contains(":/") {
        return typed.parse().unwrap();
    }
    format!("http://{typed}").parse().unwrap()
}

/// The URLs have spaces between them, and may leave `http://` out.
#[track_caller]
fn assert_judges(rules: &Ruleset, refused: &str, accepted: &str) {
    for (urls, wanted) in [(refused, false), (accepted, true)] {
        for typed in urls.split_whitespace() {
            assert_eq!(rules.judge(&url(typed)).is_ok(), wanted, "{typed}");
        }
    }
}

#[track_caller]
fn assert_example(content: &str, refused: &str, accepted: &str) {
    assert_eq!(warnings(content), [""; 0]);
    assert_judges(&ruleset(content), refused, accepted);
}

#[track_caller]
fn reason(rules: &Ruleset, typed: &str) -> String {
    rules.judge(&url(typed)).unwrap_err().to_string()
}

/// The addresses have spaces between them, and `host` leads to each.
#[track_caller]
fn assert_addresses(rules: &Ruleset, host: &str, closed: &str, open: &str) {
    for (addresses, wanted) in [(closed, false), (open, true)] {
        for address in addresses.split_whitespace() {
            let verdict = rules.check_address(&url(host), address.parse().unwrap());
            assert_eq!(verdict.is_ok(), wanted, "{address}");
        }
    }
}
