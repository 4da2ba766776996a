//! What becomes of a line that is an Adblock filter: an entry, an exception, or nothing.

use super::adblock::TypedFilter;
use super::list::ListParser;
use super::plain::{add_host, no_entry};
use super::syntax;
use crate::files::{Diagnostic, Line};
use crate::rules::builder::RulesetBuilder;
use crate::rules::format::parser::LineResult;
use crate::rules::lists::{Entry, Placement};
use crate::rules::rule::HostScope;

/// The limit on a list's filters that have no literal to be found by, such as regular expressions.
/// Every URL meets them all.
const MAX_UNINDEXED_FILTERS: usize = 500;

impl ListParser {
    pub(super) fn add_filter<'a>(
        &mut self,
        line: Line<'a>,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        // Nearly all filters are for a whole host, and need no more parsing.
        if !self.withdrawals.has_bad_filters()
            && let Some(name) = syntax::whole_host_filter(line.text)
        {
            return add_host(line, name, HostScope::HostAndBelow, self.placement, builder);
        }
        let filter = TypedFilter::of(line.text).ok_or_else(|| no_entry(line.text))?;
        let options = match filter.options() {
            Ok(Some(options)) if !self.withdrawals.withdraws(&filter) => options,
            Ok(_) => {
                builder.file.not_for_images += 1;
                return Ok(());
            }
            Err(cannot_honour) => {
                builder.skip(line, &cannot_honour);
                return Ok(());
            }
        };
        let placement = match self.placement {
            Placement::Excepted => Placement::Excepted,
            Placement::BlockedApart if filter.is_exception() => Placement::OwnException,
            // The file had no exception when it was first read.
            _ if filter.is_exception() => return Err(no_entry(line.text)),
            _ if options.is_important => Placement::Blocked,
            ordinary => ordinary,
        };
        if options.hosts.is_empty()
            && let Some((name, scope)) = filter.hosts()
        {
            return add_host(line, name, scope, placement, builder);
        }
        filter.check()?;
        if !self.is_adblock {
            check_is_meant_as_a_filter(line, &filter)?;
        }
        if filter.regex().is_some() {
            self.count_unindexed(line)?;
        }
        match filter.compile(options) {
            Ok(compiled) => {
                if compiled.is_unindexed() && filter.regex().is_none() {
                    self.count_unindexed(line)?;
                }
                builder.add_entry(line, placement, Entry::Filter(compiled))
            }
            Err(cannot_honour) => {
                builder.skip(line, &cannot_honour);
                Ok(())
            }
        }
    }

    fn count_unindexed<'a>(&mut self, line: Line<'a>) -> LineResult<'a> {
        self.unindexed_filters += 1;
        if self.unindexed_filters > MAX_UNINDEXED_FILTERS {
            let problem = format!("the list has over {MAX_UNINDEXED_FILTERS} regular expressions");
            return Err(Diagnostic::new(
                line.text,
                problem,
                "every URL has to be tried on each",
            ));
        }
        Ok(())
    }
}

/// Refuses a filter that has another reading outside an Adblock list.
fn check_is_meant_as_a_filter<'a>(line: Line<'a>, filter: &TypedFilter<'a>) -> LineResult<'a> {
    filter.check_can_match()?;
    if line.text.strip_prefix("||").is_some_and(syntax::is_plain) {
        return Err(Diagnostic::new(
            line.text,
            "this may be a name that is cut short",
            "end a name in `^`, or the start of one in `*`",
        ));
    }
    let is_like_a_folder = filter
        .regex()
        .is_some_and(|source| !source.contains(['\\', '[', '(']));
    if is_like_a_folder && !filter.is_unmistakable() {
        return Err(Diagnostic::new(
            line.text,
            "to a blocker, this is a regular expression",
            "for a folder, end it in `/*`",
        ));
    }
    Ok(())
}
