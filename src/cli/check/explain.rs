//! What `camod check` says about a verdict, and about a file.

use std::io::{self, Write};

use url::Url;

use crate::rules::{Approval, Denial, LoadedFile, RuleLocation, Ruleset};
use crate::util::Printable;

/// Tells on standard error what an operator may not expect of a block list.
pub(super) fn note_on(file: &LoadedFile) {
    let notes = [
        (file.not_for_images, "lines that cannot apply to an image"),
        (
            file.exact_names,
            "bare names that cover no subdomain, as they would with the prefix `domains:`",
        ),
    ];
    for (count, what) in notes.into_iter().filter(|(count, _)| *count > 0) {
        let _ = writeln!(
            io::stderr(),
            "note: {}: {what}: {count}",
            Printable(&file.name)
        );
    }
}

/// A hint for an accepted URL whose parent domain is listed without its subdomains.
pub(super) fn exact_parent(rules: &Ruleset, url: &Url) -> Option<String> {
    let name = url.domain()?;
    name.match_indices('.').find_map(|(index, _)| {
        let parent = name.get(index + 1..)?;
        let denial = rules
            .judge(&format!("http://{parent}/").parse().ok()?)
            .err()?;
        let source = denial.cause.source()?;
        let file = rules.file_of(source).filter(|file| file.exact_names > 0)?;
        let is_bare = file.quote(source.line)?.starts_with(char::is_alphanumeric);
        is_bare.then(|| {
            format!(
                "{}:{} names {parent} alone, and with `domains:` would cover this host",
                file.name, source.line
            )
        })
    })
}

pub(super) fn approval(rules: &Ruleset, approval: &Approval) -> Vec<String> {
    let cite = |what: &str, source: RuleLocation| {
        let file = rules.file_of(source)?;
        Some(format!(
            "{what} by the rule at {}:{}: {}",
            file.name,
            source.line,
            file.quote(source.line)?
        ))
    };
    let rewrites = approval
        .rewrites
        .iter()
        .filter_map(|&source| cite("rewritten", source));
    let allowance = approval
        .allowed_by
        .and_then(|source| cite("allowed", source));
    rewrites
        .chain([allowance.unwrap_or_else(|| "no rule matches".into())])
        .collect()
}

pub(super) fn denial(rules: &Ruleset, denial: &Denial) -> String {
    match denial
        .cause
        .source()
        .and_then(|source| rules.file_of(source)?.quote(source.line))
    {
        Some(quote) => format!("{denial}: {quote}"),
        None => denial.to_string(),
    }
}
