//! The rules of all files together, and the verdict that they give on a URL.

use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderValue;
use url::Url;

use super::capek::CapekRules;
use super::file::{Format, LoadedFile};
use super::index::{IndexQuery, RuleIndex};
use super::lists::{BlockLists, ListQuery};
use super::path::NormalisedPath;
use super::rule::RuleLocation;
use super::spellings::PathSpellings;
use super::verdict::{Approval, Denial, DenialCause};
use crate::memory::Charge;
use crate::net::host;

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
    pub(super) trial: Option<Box<Ruleset>>,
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
        let mut approval = Approval::default();
        for capek in &self.capek_files {
            capek
                .judge(url, &mut approval)
                .map_err(|cause| self.denial(cause))?;
        }
        if approval.rewritten.is_some() {
            // A takedown names the URL as it was signed.
            let judge =
                |parts: &IndexQuery| self.lists.judge_whole_url(&ListQuery::new(url, parts));
            in_each_variant(url, judge)
                .map_err(|source| self.denial(DenialCause::Denied(source)))?;
        }
        if self.allow_count() + self.deny_count() > 0 {
            let allowed_by = self.look_up(approval.rewritten.as_ref().unwrap_or(url), true);
            approval.allowed_by = allowed_by
                .map_err(|cause| self.denial(cause))?
                .or(approval.allowed_by);
        }
        Ok(approval)
    }

    /// The bytes that it takes, apart from compiled patterns.
    pub(crate) fn size(&self) -> usize {
        let trial = self.trial.as_deref().map_or(0, Self::size);
        self.allow.size() + self.deny.size() + self.lists.size() + trial
    }

    /// What a URL would be rewritten to, if no rule refused it.
    pub(crate) fn rewrite(&self, url: &Url) -> Option<Url> {
        let mut files = self.capek_files.iter();
        files.try_fold(url.clone(), |url, capek| capek.rewrite(&url))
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
        let outcome = self.look_up(url, false);
        outcome.map(drop).map_err(|cause| self.denial(cause))
    }

    /// Judges an address that a URL's host leads to, by the block lists.
    pub(crate) fn check_address(&self, url: &Url, address: IpAddr) -> Result<(), Denial> {
        if !self.names_address(address) {
            return Ok(());
        }
        let judge = |parts: &IndexQuery| {
            self.lists
                .judge_address(&ListQuery::new(url, parts), address)
        };
        let outcome = in_each_variant(url, judge).map(drop);
        outcome.map_err(|source| self.denial(DenialCause::Denied(source)))
    }

    /// Whether a block list names an address, so that it may be refused.
    pub(crate) fn names_address(&self, address: IpAddr) -> bool {
        self.lists.name_address(address)
    }

    /// A rewritten URL as it was typed, default port and all, where that is the same URL.
    pub(crate) fn rewritten_as_typed(&self, typed: &str, approval: &Approval) -> Option<String> {
        let rewritten = approval.rewritten.as_ref()?;
        let replay = |text, capek: &CapekRules| capek.replay(text, &approval.rewrites);
        let replayed = self.capek_files.iter().fold(typed.to_owned(), replay);
        let is_same = |mut url: Url| {
            url.set_fragment(None);
            url == *rewritten
        };
        Some(match Url::parse(&replayed).is_ok_and(is_same) {
            true => replayed,
            false => rewritten.to_string(),
        })
    }

    pub(crate) fn user_agent(&self) -> Option<&HeaderValue> {
        self.identity.header.as_ref()
    }

    pub(crate) fn trial(&self) -> Option<&Self> {
        self.trial.as_deref()
    }

    /// The files in force and then those on trial, each with whether it is on trial.
    pub(crate) fn all_files(&self) -> impl Iterator<Item = (&LoadedFile, bool)> {
        let on_trial = self.trial().into_iter().flat_map(|trial| &trial.files);
        let in_force = self.files.iter().map(|file| (file, false));
        in_force.chain(on_trial.map(|file| (file, true)))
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
        let took_last_allow = |old: &LoadedFile| match old.format {
            // Each of these is an allow list of its own.
            Format::Capek => old.rule_count > 0,
            _ => old.allow_count > 0 && new.allow_count() == 0,
        };
        let mut pairs = self.files.iter().zip(&new.files);
        match pairs.find(|(old, new)| new.is_blank && took_last_allow(old)) {
            None => Ok(()),
            Some((file, _)) => Err(format!(
                "{} is empty, which would take away the last rule that allows, and so allow every host; if that is meant, leave a comment in it",
                file.name
            )),
        }
    }

    pub(crate) fn file_of(&self, source: RuleLocation) -> Option<&LoadedFile> {
        self.files.get(usize::from(source.file))
    }

    pub(crate) fn rule_count(&self) -> usize {
        self.files.iter().map(|file| file.rule_count).sum()
    }

    /// The number of rules on trial, if any file is.
    pub(crate) fn trial_count(&self) -> Option<usize> {
        self.trial().map(Self::rule_count)
    }

    pub(crate) fn allow_count(&self) -> usize {
        self.allow.rule_count()
    }

    pub(crate) fn deny_count(&self) -> usize {
        self.deny.rule_count() + self.lists.count()
    }

    /// Judges a URL by the allow rules, the deny rules and the lists. Gives the exception or the allow
    /// rule that admits it, if one does.
    fn look_up(
        &self,
        url: &Url,
        needs_allowing: bool,
    ) -> Result<Option<RuleLocation>, DenialCause> {
        in_each_variant(url, |parts| {
            let allowed_by = self.look_up_variant(parts, needs_allowing)?;
            let excepted_by = self.lists.judge(&ListQuery::new(url, parts));
            Ok(excepted_by.map_err(DenialCause::Denied)?.or(allowed_by))
        })
    }

    fn look_up_variant(
        &self,
        query: &IndexQuery,
        needs_allowing: bool,
    ) -> Result<Option<RuleLocation>, DenialCause> {
        let allowed_by = match needs_allowing && self.allow_count() > 0 {
            false => None,
            true => Some(
                self.allow
                    .find(query)
                    .ok_or(DenialCause::NotAllowed)?
                    .source,
            ),
        };
        match self.deny.find(query) {
            Some(found) if found.is_over_budget => Err(DenialCause::OverBudget(found.source)),
            Some(found) => Err(DenialCause::Denied(found.source)),
            None => Ok(allowed_by),
        }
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
}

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

    /// What the trial says of a URL that these rules accept, if it would refuse it.
    pub(crate) fn explain_trial(&self, url: &Url) -> Option<String> {
        let trial = self.trial()?;
        let denial = trial.judge(url).err()?;
        let cause = trial.with_quote(denial.with_file(), denial.cause.source());
        Some(format!("a report-only list would refuse it: {cause}"))
    }

    fn with_quote(&self, text: String, source: Option<RuleLocation>) -> String {
        match source.and_then(|source| self.file_of(source)?.quote(source.line)) {
            Some(quote) => format!("{text}: {quote}"),
            None => text,
        }
    }
}

/// Judges a URL as it is sent, and also as a lenient origin reads it. Gives the former's outcome.
fn in_each_variant<T, E>(url: &Url, judge: impl Fn(&IndexQuery) -> Result<T, E>) -> Result<T, E> {
    let (host, spellings) = (host::of(url), PathSpellings::of(url));
    let judge = |path| {
        judge(&IndexQuery {
            host: &host,
            path,
            spellings: &spellings,
        })
    };
    let sent = NormalisedPath::as_sent(url.path());
    let outcome = judge(&sent)?;
    sent.lenient().as_ref().map(judge).transpose()?;
    Ok(outcome)
}
