//! What is kept of each file of rules, so that a verdict can name its rule.

use std::sync::Arc;

use strum::{Display, EnumString};

/// The format of a file of rules. A variant's name is the prefix that forces it.
#[derive(Clone, Copy, Debug, PartialEq, Display, EnumString)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub(crate) enum Format {
    Camo,
    Nutch,
    Capek,
    Blocklist,
}

/// A file whose rules are in a ruleset.
pub(crate) struct LoadedFile {
    pub(crate) name: Arc<str>,
    pub(crate) format: Format,
    pub(crate) rule_count: usize,
    /// The lines of a block list that are well formed, and cannot apply to an image.
    pub(crate) not_for_images: usize,
    /// The bare names of a block list that do not cover their subdomains.
    pub(crate) exact_names: usize,
    /// Each rule's line, in order, if the loader was asked to keep them.
    pub(super) quotes: Vec<(u32, Box<str>)>,
}

impl LoadedFile {
    pub(crate) fn quote(&self, line: u32) -> Option<&str> {
        let index = self.quotes.binary_search_by_key(&line, |quote| quote.0);
        Some(&self.quotes.get(index.ok()?)?.1)
    }
}
