//! The hints of `camod check`, about what an operator may not expect.

use std::path::Path;

use url::Url;

use crate::cli::output::note;
use crate::net::urls::with_scheme;
use crate::rules::{LoadedFile, Ruleset};
use crate::signature::pasted;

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
        note(format_args!("{}: {what}: {count}", file.name));
    }
}

/// Tells on standard error that an argument is no URL, since it is more likely meant as a file.
pub(super) fn note_on_argument(word: &Path) {
    let text = word.to_string_lossy();
    if Url::parse(&with_scheme(&text)) == Err(url::ParseError::RelativeUrlWithoutBase)
        && pasted::claimed_url(&text).is_none()
    {
        let hint = match word.exists() {
            true => "to load it as rules, put --filter-ruleset before it",
            false => "nor does a file of that name exist",
        };
        note(format_args!("{} is not a URL; {hint}", word.display()));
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
