//! The rules of all files together, and the verdict that they give on a URL.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderValue;
use url::Url;

use super::capek::CapekRules;
use super::file::{Format, LoadedFile, RuleLocation};
use super::index::RuleIndex;
use super::lists::BlockLists;
use super::spellings::{Query, in_each_variant};
use crate::memory::Charge;

/// All rules in force.
#[derive(Default)]
pub(crate) struct Ruleset {
    /// One for each Capek file.
    pub(super) capek_files: Vec<CapekRules>,
    pub(super) allow: RuleIndex,
    pub(super) deny: RuleIndex,
    pub(super) lists: BlockLists,
    pub(super) identity: RobotIdentity,
    /// The files, by the number that a [`RuleLocation`] holds.
    pub(super) files: Vec<LoadedFile>,
    /// The rules of the `report-only:` files. They judge what these have accepted.
    pub(super) trial: Option<Box<Self>>,
    pub(super) charge: Option<Charge>,
}

/// The `User-Agent` that Capek files give the proxy.
#[derive(Default)]
pub(super) struct RobotIdentity {
    pub(super) id: Option<String>,
    pub(super) agent: Option<String>,
    pub(super) header: Option<HeaderValue>,
}

impl Ruleset {
    pub(crate) fn judge(&self, url: &Url) -> Result<Approval, Denial> {
        self.approve(url).map_err(|cause| self.denial(cause))
    }

    fn approve(&self, url: &Url) -> Result<Approval, DenialCause> {
        let mut approval = Approval::default();
        for capek in &self.capek_files {
            capek.judge(url, &mut approval)?;
        }
        if self.allow_count() + self.deny_count() == 0 {
            return Ok(approval);
        }
        if approval.rewritten.is_some() {
            // A takedown names the URL as it was signed.
            in_each_variant(url, |query| self.lists.judge_whole_url(query))?;
        }
        let url = approval.rewritten.as_ref().unwrap_or(url);
        let allowed_by = in_each_variant(url, |query| {
            let allowed_by = self.judge_by_allow_rules(query)?;
            let excepted_by = self.judge_by_deny_rules(query)?;
            Ok(excepted_by.or(allowed_by))
        })?;
        approval.allowed_by = allowed_by.or(approval.allowed_by);
        Ok(approval)
    }

    /// Gives the rule that admits a URL, if one is needed.
    fn judge_by_allow_rules(&self, query: &Query) -> Result<Option<RuleLocation>, DenialCause> {
        if self.allow_count() == 0 {
            return Ok(None);
        }
        let found = self.allow.find(query).ok_or(DenialCause::NotAllowed)?;
        Ok(Some(found.source))
    }

    /// Judges by the lists too. Gives the exception that admits a URL, if one is needed.
    fn judge_by_deny_rules(&self, query: &Query) -> Result<Option<RuleLocation>, DenialCause> {
        match self.deny.find(query) {
            Some(found) if found.is_over_budget => Err(DenialCause::OverBudget(found.source)),
            Some(found) => Err(DenialCause::Denied(found.source)),
            None => self.lists.judge(query),
        }
    }

    /// Judges a URL by the rules that deny, and by none that allow or rewrite. It is for a URL that
    /// a target only implies, which no list of allowed hosts would name.
    pub(crate) fn check_not_denied(&self, url: &Url) -> Result<(), Denial> {
        for capek in &self.capek_files {
            match capek.judge(url, &mut Approval::default()) {
                Ok(()) | Err(DenialCause::NotValid(_)) => {}
                Err(cause) => return Err(self.denial(cause)),
            }
        }
        in_each_variant(url, |query| self.judge_by_deny_rules(query))
            .map_err(|cause| self.denial(cause))?;
        Ok(())
    }

    /// Judges an address that a URL's host leads to, by the block lists.
    pub(crate) fn check_address(&self, url: &Url, address: IpAddr) -> Result<(), Denial> {
        if !self.names_address(address) {
            return Ok(());
        }
        in_each_variant(url, |query| self.lists.judge_address(query, address))
            .map_err(|cause| self.denial(cause))
    }

    /// Whether a block list names an address, so that it may be refused.
    pub(crate) fn names_address(&self, address: IpAddr) -> bool {
        self.lists.name_address(address)
    }

    fn denial(&self, cause: DenialCause) -> Denial {
        let file = match cause.source() {
            Some(source) => self.file_of(source),
            None => self.files.iter().find(|file| file.allow_count > 0),
        };
        Denial {
            cause,
            file: file.map(|file| Arc::clone(&file.name)).unwrap_or_default(),
        }
    }

    /// What a URL would be rewritten to, if no rule refused it.
    pub(crate) fn rewrite(&self, url: &Url) -> Option<Url> {
        let mut files = self.capek_files.iter();
        files.try_fold(url.clone(), |url, capek| capek.rewrite(&url))
    }

    /// A rewritten URL as it was typed, default port and all, where that is the same URL.
    pub(crate) fn rewritten_as_typed(&self, typed: &str, approval: &Approval) -> Option<String> {
        let rewritten = approval.rewritten.as_ref()?;
        let mut replayed = typed.to_owned();
        for capek in &self.capek_files {
            capek.replay(&mut replayed, &approval.rewrites);
        }
        if let Ok(mut url) = Url::parse(&replayed) {
            url.set_fragment(None);
            if url == *rewritten {
                return Some(replayed);
            }
        }
        Some(rewritten.to_string())
    }

    /// It quotes each rule, if the loader was asked to keep their text.
    pub(crate) fn explain(&self, verdict: &Result<Approval, Denial>) -> String {
        let approval = match verdict {
            Ok(approval) => approval,
            Err(denial) => return self.with_quote(denial.to_string(), denial.cause.source()),
        };
        let mut reasons = Vec::new();
        for &source in &approval.rewrites {
            reasons.extend(self.cite("rewritten", source));
        }
        match approval.allowed_by {
            Some(source) => reasons.extend(self.cite("allowed", source)),
            None => reasons.push("no rule matches".into()),
        }
        reasons.join(" ; ")
    }

    /// What the trial says of a URL that these rules accept, if it would refuse it.
    pub(crate) fn explain_trial(&self, url: &Url) -> Option<String> {
        let trial = self.trial()?;
        let denial = trial.judge(url).err()?;
        let cause = trial.with_quote(denial.with_file(), denial.cause.source());
        Some(format!("a report-only list would refuse it: {cause}"))
    }

    fn cite(&self, what: &str, source: RuleLocation) -> Option<String> {
        let file = &self.file_of(source)?.name;
        let text = format!("{what} by the rule at {file}:{}", source.line);
        Some(self.with_quote(text, Some(source)))
    }

    fn with_quote(&self, text: String, source: Option<RuleLocation>) -> String {
        match source.and_then(|source| self.file_of(source)?.quote(source.line)) {
            Some(quote) => format!("{text}: {quote}"),
            None => text,
        }
    }

    pub(crate) fn user_agent(&self) -> Option<&HeaderValue> {
        self.identity.header.as_ref()
    }

    pub(crate) fn trial(&self) -> Option<&Self> {
        self.trial.as_deref()
    }

    /// Takes a trial, which then refuses what it would if it were in force beside these rules.
    pub(super) fn put_on_trial(&mut self, mut trial: Self) {
        self.lists.share_exceptions(&mut trial.lists);
        // Further allow rules could only let more through.
        if self.allow_count() > 0 {
            trial.allow = RuleIndex::default();
        }
        self.trial = Some(trial.into());
    }

    /// Fails if `new` would admit every host since a file has been emptied, as by a failed copy.
    pub(crate) fn check_successor(&self, new: &Self) -> Result<(), String> {
        for (old_file, new_file) in self.files.iter().zip(&new.files) {
            let had_last_allow = match old_file.format {
                // Each of these is an allow list of its own.
                Format::Capek => old_file.rule_count > 0,
                _ => old_file.allow_count > 0 && new.allow_count() == 0,
            };
            if had_last_allow && !new_file.has_text {
                return Err(format!(
                    "{} is empty, which would take away the last rule that allows, and so allow every host; if that is meant, leave a comment in it",
                    old_file.name
                ));
            }
        }
        Ok(())
    }

    /// The files in force and then those on trial, each with whether it is on trial.
    pub(crate) fn all_files(&self) -> impl Iterator<Item = (&LoadedFile, bool)> {
        let on_trial = self.trial().into_iter().flat_map(|trial| &trial.files);
        let in_force = self.files.iter().map(|file| (file, false));
        in_force.chain(on_trial.map(|file| (file, true)))
    }

    pub(crate) fn file_of(&self, source: RuleLocation) -> Option<&LoadedFile> {
        self.files.get(usize::from(source.file))
    }

    /// The bytes that it takes, apart from compiled patterns.
    pub(crate) fn size(&self) -> usize {
        let trial = self.trial.as_deref().map_or(0, Self::size);
        self.allow.size() + self.deny.size() + self.lists.size() + trial
    }

    pub(crate) fn rule_count(&self) -> usize {
        self.files.iter().map(|file| file.rule_count).sum()
    }

    /// The number of rules on trial, if any file is.
    pub(crate) fn trial_count(&self) -> Option<usize> {
        self.trial().map(Self::rule_count)
    }

    pub(crate) fn allow_count(&self) -> usize {
        self.allow.rule_count
    }

    pub(crate) fn deny_count(&self) -> usize {
        self.deny.rule_count + self.lists.count()
    }
}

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
    file: Arc<str>,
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
