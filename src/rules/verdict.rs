//! What the rules say of a URL, and why.

use std::fmt;
use std::sync::Arc;

use url::Url;

use super::rule::RuleLocation;

/// The verdict on a URL that the rules accept, with the rules that had a part in it.
#[derive(Debug, Default)]
pub(crate) struct Approval {
    /// What to fetch instead. It has no fragment.
    pub(crate) rewritten: Option<Url>,
    pub(crate) rewrites: Vec<RuleLocation>,
    pub(crate) allowed_by: Option<RuleLocation>,
}

/// The verdict on a URL that the rules refuse.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Denial {
    pub(crate) cause: DenialCause,
    /// The name of the file that the cause lies in.
    pub(super) file: Arc<str>,
}

/// Why the rules refuse a URL, and which rule does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum DenialCause {
    NotAllowed,
    /// No `valid` line of a Capek file matches. The location's line is 0.
    NotValid(RuleLocation),
    Denied(RuleLocation),
    OverBudget(RuleLocation),
    RewriteTooLong(RuleLocation),
    RewriteInvalid(RuleLocation),
}

impl DenialCause {
    pub(crate) fn source(self) -> Option<RuleLocation> {
        match self {
            Self::NotAllowed => None,
            Self::NotValid(source)
            | Self::Denied(source)
            | Self::OverBudget(source)
            | Self::RewriteTooLong(source)
            | Self::RewriteInvalid(source) => Some(source),
        }
    }
}

impl Denial {
    /// The cause, with a file even if no single rule is to blame.
    pub(crate) fn with_file(&self) -> String {
        match self.cause {
            DenialCause::NotAllowed => format!("no allow rule of {} matches", self.file),
            _ => self.to_string(),
        }
    }

    pub(crate) fn without_folder(&self) -> Self {
        Self {
            cause: self.cause,
            file: self.file.rsplit('/').next().unwrap_or_default().into(),
        }
    }
}

impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (what, source) = match self.cause {
            DenialCause::NotAllowed => return f.write_str("no allow rule matches"),
            DenialCause::NotValid(_) => {
                return write!(f, "no `valid` line of {} matches", self.file);
            }
            DenialCause::Denied(source) => ("denied by", source),
            DenialCause::OverBudget(source) => ("too much backtracking in", source),
            DenialCause::RewriteTooLong(source) => ("made too long by", source),
            DenialCause::RewriteInvalid(source) => ("no longer a URL after", source),
        };
        write!(f, "{what} the rule at {}:{}", self.file, source.line)
    }
}
