//! The entries of all block lists, and the exceptions to them.
//!
//! Lists share one set of [`Entries`], so that an entry which several repeat costs nothing. A list
//! with exceptions of its own is kept apart, since those lift no other list's entries.

mod entries;
mod filters;
mod networks;
mod pattern;
mod query;
mod urls;

use std::mem;
use std::net::IpAddr;
use std::sync::Arc;

use super::rule::RuleLocation;
use super::trie::TrieFull;
use entries::Entries;
pub(super) use entries::Entry;
pub(super) use filters::{Filter, FilterPattern, HostCondition};
pub(super) use pattern::Anchor;
pub(super) use query::ListQuery;

/// The block lists of a ruleset.
#[derive(Default)]
pub(super) struct BlockLists {
    shared: Entries,
    apart: Vec<ListWithExceptions>,
    /// The entries of `except:` files.
    excepted: Entries,
    /// Those that the lists in force and the lists on trial have in common.
    excepted_in_both: Arc<Entries>,
}

/// A list that has `@@` lines.
#[derive(Default)]
struct ListWithExceptions {
    blocked: Entries,
    exceptions: Entries,
}

/// Where an entry goes, and so what can lift it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Placement {
    /// Refused unless an `except:` file names it.
    Blocked,
    /// Refused, unless the list that was last set apart or an `except:` file has an exception.
    BlockedApart,
    /// An exception of the list that was last set apart.
    OwnException,
    /// An entry of an `except:` file.
    Excepted,
}

impl BlockLists {
    /// Starts a list that has exceptions.
    pub(super) fn set_next_apart(&mut self) {
        self.apart.push(ListWithExceptions::default());
    }

    pub(super) fn add(
        &mut self,
        placement: Placement,
        entry: Entry,
        source: RuleLocation,
    ) -> Result<(), TrieFull> {
        let entries = match (placement, self.apart.last_mut()) {
            (Placement::Excepted, _) => &mut self.excepted,
            (Placement::BlockedApart, Some(list)) => &mut list.blocked,
            (Placement::OwnException, Some(list)) => &mut list.exceptions,
            (Placement::OwnException, None) => return Ok(()),
            (Placement::Blocked | Placement::BlockedApart, _) => &mut self.shared,
        };
        entries.add(entry, source)
    }

    /// Makes the added entries findable. It must follow the last `add`.
    pub(super) fn flush(&mut self) -> Result<(), TrieFull> {
        let apart = self
            .apart
            .iter_mut()
            .flat_map(|list| [&mut list.blocked, &mut list.exceptions]);
        apart
            .chain([&mut self.shared, &mut self.excepted])
            .try_for_each(Entries::flush)
    }

    /// Lets the `except:` files lift the entries of a trial too. It must follow `flush`.
    pub(super) fn share_exceptions(&mut self, trial: &mut Self) {
        self.excepted_in_both = mem::take(&mut self.excepted).into();
        trial.excepted_in_both = Arc::clone(&self.excepted_in_both);
    }

    /// The number of entries that refuse.
    pub(super) fn count(&self) -> usize {
        self.blocking().map(|(blocked, _)| blocked.count()).sum()
    }

    pub(super) fn size(&self) -> usize {
        let apart = (self.apart.iter()).flat_map(|list| [&list.blocked, &list.exceptions]);
        let own: usize = apart
            .chain([&self.shared, &self.excepted])
            .map(Entries::size)
            .sum();
        own + self.excepted_in_both.size() / Arc::strong_count(&self.excepted_in_both)
    }

    /// Judges a URL. `Err` is the entry that refuses it, and `Ok` any exception that lifts one.
    pub(super) fn judge(&self, query: &ListQuery) -> Result<Option<RuleLocation>, RuleLocation> {
        self.judge_whole_url(query)?;
        self.decide(
            |blocked| blocked.find(query),
            |exceptions| exceptions.find(query),
        )
    }

    /// Judges a URL by the entries that are whole URLs. Only an exception for that very URL lifts one.
    pub(super) fn judge_whole_url(&self, query: &ListQuery) -> Result<(), RuleLocation> {
        for (blocked, own_exceptions) in self.blocking() {
            if let Some(listed) = blocked.find_url(query) {
                let mut exceptions = self.exceptions(own_exceptions);
                let lifted = exceptions.find_map(|it| it.find_same_url(query, &listed));
                lifted.ok_or(listed.source)?;
            }
        }
        Ok(())
    }

    /// Judges an address that the URL's host leads to.
    pub(super) fn judge_address(
        &self,
        query: &ListQuery,
        address: IpAddr,
    ) -> Result<Option<RuleLocation>, RuleLocation> {
        self.decide(
            |blocked| blocked.find_address(address),
            |exceptions| {
                exceptions
                    .find_address(address)
                    .or_else(|| exceptions.find(query))
            },
        )
    }

    /// Whether a list names an address, whatever the exceptions.
    pub(super) fn name_address(&self, address: IpAddr) -> bool {
        self.blocking()
            .any(|(blocked, _)| blocked.find_address(address).is_some())
    }

    fn decide(
        &self,
        refusal: impl Fn(&Entries) -> Option<RuleLocation>,
        exception: impl Fn(&Entries) -> Option<RuleLocation>,
    ) -> Result<Option<RuleLocation>, RuleLocation> {
        let mut excepted_by = None;
        for (blocked, own_exceptions) in self.blocking() {
            if let Some(entry) = refusal(blocked) {
                let lifted = self.exceptions(own_exceptions).find_map(&exception);
                excepted_by = Some(lifted.ok_or(entry)?);
            }
        }
        Ok(excepted_by)
    }

    fn exceptions<'a>(&'a self, own: Option<&'a Entries>) -> impl Iterator<Item = &'a Entries> {
        [&self.excepted, &self.excepted_in_both]
            .into_iter()
            .chain(own)
    }

    /// Each set of entries that refuse, with its own exceptions.
    fn blocking(&self) -> impl Iterator<Item = (&Entries, Option<&Entries>)> {
        let apart = self
            .apart
            .iter()
            .map(|list| (&list.blocked, Some(&list.exceptions)));
        [(&self.shared, None)].into_iter().chain(apart)
    }
}
