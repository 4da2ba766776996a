//! Capek's rules, which are steps that run in order on the whole URL.

mod spelled;

use url::Url;

use super::java::{ReplaceError, Replacement};
use super::rule::RuleLocation;
use super::verdict::{Approval, DenialCause};
use crate::net::{MAX_URL_LENGTH, host, urls};
use spelled::CapekUrl;
pub(super) use spelled::Filter;

/// The steps of one Capek file.
pub(crate) struct CapekRules {
    pub(crate) file: u16,
    pub(crate) steps: Vec<(RuleLocation, CapekStep)>,
}

/// What one line of a Capek file does.
pub(crate) enum CapekStep {
    Filter(Filter),
    Replace(Box<Rewrite>),
    Loop { max_repeats: usize },
}

/// A `replace` line.
pub(crate) struct Rewrite {
    pub(crate) replacement: Replacement,
    pub(crate) names_default_port: bool,
}

impl CapekRules {
    /// Runs the steps on the URL, as earlier files have rewritten it in `approval`.
    pub(crate) fn judge(&self, original: &Url, approval: &mut Approval) -> Result<(), DenialCause> {
        let url = approval.rewritten.as_ref().unwrap_or(original);
        let mut current = CapekUrl::of(url);
        let mut verdict = Err(DenialCause::NotValid(RuleLocation {
            file: self.file,
            line: 0,
        }));
        let (mut has_ended, mut last_rewrite) = (false, None);
        for &(source, ref step) in &self.steps {
            match step {
                // A `loop` line holds wherever it is written, so `last` does not skip it.
                CapekStep::Loop { max_repeats } if current.loops(*max_repeats) => {
                    return Err(DenialCause::Denied(source));
                }
                CapekStep::Filter(filter)
                    if !has_ended
                        && current
                            .matches(filter)
                            .ok_or(DenialCause::OverBudget(source))? =>
                {
                    verdict = if filter.is_valid {
                        Ok(source)
                    } else {
                        Err(DenialCause::Denied(source))
                    };
                    has_ended = filter.is_last;
                }
                CapekStep::Replace(rewrite) if !has_ended => {
                    if let Some(text) = rewrite
                        .of(&current)
                        .map_err(|error| denial_cause(error, source))?
                    {
                        current = CapekUrl::new(text);
                        approval.rewrites.push(source);
                        last_rewrite = Some(source);
                    }
                }
                _ => {}
            }
        }
        approval.allowed_by = Some(verdict?);
        if let Some(source) = last_rewrite {
            approval.rewritten = Some(with_credentials_of(
                url,
                current.parsed.ok_or(DenialCause::RewriteInvalid(source))?,
            ));
        }
        Ok(())
    }

    /// The URL as the steps would rewrite it, if none of them refused it.
    pub(crate) fn rewrite(&self, url: &Url) -> Option<Url> {
        let mut current = CapekUrl::of(url);
        for (_, step) in &self.steps {
            match step {
                CapekStep::Filter(filter)
                    if filter.is_valid && filter.is_last && current.matches(filter)? =>
                {
                    break;
                }
                CapekStep::Replace(rewrite) => {
                    current = rewrite.of(&current).ok()?.map_or(current, CapekUrl::new);
                }
                _ => {}
            }
        }
        Some(with_credentials_of(url, current.parsed?))
    }

    /// Applies this file's share of `rewrites` to another spelling of the URL.
    pub(crate) fn replay(&self, text: String, rewrites: &[RuleLocation]) -> String {
        let made = self
            .steps
            .iter()
            .filter(|(source, _)| rewrites.binary_search(source).is_ok());
        made.fold(text, |text, (_, step)| match step {
            CapekStep::Replace(rewrite) => rewrite.apply(&text).ok().flatten().unwrap_or(text),
            _ => text,
        })
    }
}

impl Rewrite {
    /// The rewritten URL. `None` if nothing changes.
    fn of(&self, current: &CapekUrl) -> Result<Option<String>, ReplaceError> {
        let mut replaced = self.apply(&current.text)?;
        if replaced.is_none()
            && self.names_default_port
            && let Some(text) = current.with_default_port()
        {
            replaced = self.apply(&text)?;
        }
        Ok(replaced.filter(|replaced| *replaced != current.text))
    }

    /// Applies the replacement, which may not grow the URL beyond the limit on its length.
    fn apply(&self, text: &str) -> Result<Option<String>, ReplaceError> {
        self.replacement.apply(text, text.len().max(MAX_URL_LENGTH))
    }
}

fn denial_cause(error: ReplaceError, source: RuleLocation) -> DenialCause {
    match error {
        ReplaceError::Budget => DenialCause::OverBudget(source),
        ReplaceError::TooLong => DenialCause::RewriteTooLong(source),
    }
}

/// Gives a rewritten URL the original's credentials, if its host is the same.
fn with_credentials_of(original: &Url, mut rewritten: Url) -> Url {
    rewritten.set_fragment(None);
    if !urls::has_credentials(&rewritten) && host::of(original) == host::of(&rewritten) {
        // These fail only for a URL without a host.
        let _ = (
            rewritten.set_username(original.username()),
            rewritten.set_password(original.password()),
        );
    }
    rewritten
}
