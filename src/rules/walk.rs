//! The lines of one Capek file, which a URL walks in order.

use url::Url;

use super::java::{Overrun, Replacement};
use super::walker::{Mark, Walker};
use super::{Cause, Pass, Source};
use crate::host;
use crate::urls::{self, LONGEST_URL};

pub(super) struct Walk {
    pub(super) file: u16,
    pub(super) steps: Vec<(Source, Step)>,
}

pub(super) enum Step {
    Mark(Mark),
    Replace(Box<Rewrite>),
    Loop { most_repeats: usize },
}

pub(super) struct Rewrite {
    pub(super) replacement: Replacement,
    pub(super) names_default_port: bool,
}

impl Walk {
    /// Goes on from what earlier files have put in `pass`.
    pub(super) fn judge(&self, original: &Url, pass: &mut Pass) -> Result<(), Cause> {
        let url = pass.rewritten.as_ref().unwrap_or(original);
        let mut walker = Walker::of(url);
        let mut verdict = Err(Cause::NotValid(Source {
            file: self.file,
            line: 0,
        }));
        let (mut has_ended, mut last_rewrite) = (false, None);
        for &(source, ref step) in &self.steps {
            match step {
                // A limit holds wherever it is written, so `last` does not skip it.
                Step::Loop { most_repeats } if walker.loops(*most_repeats) => {
                    return Err(Cause::Denied(source));
                }
                Step::Mark(mark)
                    if !has_ended && walker.matches(mark).ok_or(Cause::OverBudget(source))? =>
                {
                    verdict = if mark.is_valid {
                        Ok(source)
                    } else {
                        Err(Cause::Denied(source))
                    };
                    has_ended = mark.is_last;
                }
                Step::Replace(rewrite) if !has_ended => {
                    if let Some(text) = rewrite
                        .of(&walker)
                        .map_err(|overrun| blame(overrun, source))?
                    {
                        walker = Walker::new(text);
                        pass.rewrites.push(source);
                        last_rewrite = Some(source);
                    }
                }
                _ => {}
            }
        }
        pass.allowed_by = Some(verdict?);
        if let Some(source) = last_rewrite {
            pass.rewritten = Some(with_credentials_of(
                url,
                walker.parsed.ok_or(Cause::Mangled(source))?,
            ));
        }
        Ok(())
    }

    /// Makes those of `rewrites` that are this file's in another spelling of the URL.
    pub(super) fn replay(&self, text: String, rewrites: &[Source]) -> String {
        let made = self
            .steps
            .iter()
            .filter(|(source, _)| rewrites.binary_search(source).is_ok());
        made.fold(text, |text, (_, step)| match step {
            Step::Replace(rewrite) => rewrite.apply(&text).ok().flatten().unwrap_or(text),
            _ => text,
        })
    }
}

impl Rewrite {
    /// `None` if nothing changes.
    fn of(&self, walker: &Walker) -> Result<Option<String>, Overrun> {
        let mut replaced = self.apply(&walker.text)?;
        if replaced.is_none()
            && self.names_default_port
            && let Some(text) = walker.with_default_port()
        {
            replaced = self.apply(&text)?;
        }
        Ok(replaced.filter(|replaced| *replaced != walker.text))
    }

    /// May not make a URL longer than the limit, or than it was.
    fn apply(&self, text: &str) -> Result<Option<String>, Overrun> {
        self.replacement.apply(text, text.len().max(LONGEST_URL))
    }
}

fn blame(overrun: Overrun, source: Source) -> Cause {
    match overrun {
        Overrun::Budget => Cause::OverBudget(source),
        Overrun::Room => Cause::Overgrown(source),
    }
}

/// Credentials are for their own host alone.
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
