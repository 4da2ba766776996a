//! A verdict in words, with the rules that had a part in it.

use super::rule::RuleLocation;
use super::ruleset::Ruleset;
use super::verdict::{Approval, Denial};

impl Ruleset {
    /// It quotes each rule, if the loader was asked to keep their text.
    pub(crate) fn explain(&self, verdict: &Result<Approval, Denial>) -> String {
        let approval = match verdict {
            Ok(approval) => approval,
            Err(denial) => return self.with_quote(denial.to_string(), denial.cause.source()),
        };
        let cite = |what: &str, source: RuleLocation| {
            let place = format!("{}:{}", self.file_of(source)?.name, source.line);
            Some(self.with_quote(format!("{what} by the rule at {place}"), Some(source)))
        };
        let rewrites = approval
            .rewrites
            .iter()
            .filter_map(|&source| cite("rewritten", source));
        let allowance = approval
            .allowed_by
            .and_then(|source| cite("allowed", source));
        let allowance = allowance.unwrap_or_else(|| "no rule matches".into());
        Vec::from_iter(rewrites.chain([allowance])).join(" ; ")
    }

    fn with_quote(&self, text: String, source: Option<RuleLocation>) -> String {
        match source.and_then(|source| self.file_of(source)?.quote(source.line)) {
            Some(quote) => format!("{text}: {quote}"),
            None => text,
        }
    }
}
