//! What becomes of a line that is an Adblock filter: an entry, an exception, or nothing.

use super::adblock::TypedFilter;
use super::list::{LineResult, List, not_for_images};
use super::plain::{add_host, no_entry};
use super::shape;
use crate::files::{Diagnostic, Line};
use crate::rules::builder::RulesetBuilder;
use crate::rules::lists::{Entry, Placement};
use crate::rules::rule::HostScope;

/// The limit on a list's filters that have no literal to be found by, such as regular expressions.
/// Every URL meets them all.
const MAX_UNINDEXED_FILTERS: usize = 500;
/// The limit on a list's filters that start with no whole host. EasyPrivacy has under a tenth of it.
const MAX_HOSTLESS_FILTERS: usize = 50_000;

impl List {
    pub(super) fn add_filter<'a>(
        &mut self,
        line: Line<'a>,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        let may_be_withdrawn = || {
            let pattern = || line.text.split('$').next().unwrap_or_default();
            !self.survey.bad_filters.is_empty() && self.survey.bad_filters.contains_key(pattern())
        };
        if let Some(name) = shape::whole_host_filter(line.text).filter(|_| !may_be_withdrawn()) {
            return self.add_host(line, name, HostScope::HostAndBelow, builder);
        }
        let filter = TypedFilter::of(line.text).ok_or_else(|| no_entry(line.text))?;
        let is_withdrawn = |named: &Vec<String>| named.contains(&filter.canonical_options());
        let Some(options) = filter.options()?.filter(|_| {
            !self
                .survey
                .bad_filters
                .get(filter.pattern)
                .is_some_and(is_withdrawn)
        }) else {
            return not_for_images(builder);
        };
        let placement = match self.placement {
            Placement::Excepted => Placement::Excepted,
            Placement::BlockedApart if filter.is_exception() => Placement::OwnException,
            // The survey saw no exception, so the file has changed since.
            _ if filter.is_exception() => return Err(no_entry(line.text)),
            _ if options.is_important => Placement::Blocked,
            ordinary => ordinary,
        };
        if let Some(name) = filter.whole_host().filter(|_| options.hosts.is_empty()) {
            return add_host(line, name, HostScope::HostAndBelow, placement, builder);
        }
        if let Some(name) = filter.exact_host().filter(|_| options.hosts.is_empty()) {
            return add_host(line, name, HostScope::Host, placement, builder);
        }
        if let Some(name) = filter
            .parent_of_hosts()
            .filter(|_| options.hosts.is_empty())
        {
            return add_host(line, name, HostScope::Below, placement, builder);
        }
        // In a list of hosts that is cut short, `||www.` is no filter.
        if !self.survey.has_filters() && line.text.strip_prefix("||").is_some_and(shape::is_plain) {
            return Err(no_entry(line.text));
        }
        // As a regular expression, `/ads/` is found anywhere, without its slashes.
        if !self.survey.declares_filters()
            && !filter.is_unmistakable()
            && filter
                .regex()
                .is_some_and(|source| !source.contains(['\\', '[', '(']))
        {
            return Err(Diagnostic::new(
                line.text,
                "to a blocker, this is a regular expression",
                "for a folder, end it in `/*`",
            ));
        }
        builder.check_characters(line, filter.pattern)?;
        if self.unindexed_filters >= MAX_UNINDEXED_FILTERS && filter.regex().is_some() {
            return Err(too_many_unindexed(line));
        }
        // A filter with a path that is added to the file must widen no exception.
        let is_exception = matches!(placement, Placement::Excepted | Placement::OwnException);
        let filter = filter.compile(options, self.survey.is_for_browsers && !is_exception)?;
        self.unindexed_filters += usize::from(filter.is_unindexed());
        if filter.is_unindexed() && self.unindexed_filters > MAX_UNINDEXED_FILTERS {
            return Err(too_many_unindexed(line));
        }
        self.hostless_filters += usize::from(filter.host.is_none());
        if filter.host.is_none() && self.hostless_filters > MAX_HOSTLESS_FILTERS {
            let problem =
                format!("the list has over {MAX_HOSTLESS_FILTERS} filters that name no host");
            return Err(Diagnostic::new(
                line.text,
                problem,
                "each takes about 1 KiB",
            ));
        }
        builder.add_entry(line, placement, Entry::Filter(filter))
    }
}

fn too_many_unindexed(line: Line<'_>) -> Diagnostic<'_> {
    let problem = format!("the list has over {MAX_UNINDEXED_FILTERS} regular expressions");
    Diagnostic::new(line.text, problem, "every URL has to be tried on each")
}
