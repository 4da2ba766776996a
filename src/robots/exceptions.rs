//! `--robot-exception`: the restricted targets that robots may have after all.

use std::borrow::Cow;
use std::path::Path;

use percent_encoding::percent_decode_str;
use regex::bytes::Regex;

use super::file;
use crate::files::Diagnostics;
use crate::target::Target;

/// The patterns of `--robot-exception`.
#[derive(Default)]
pub(crate) struct Exceptions(Vec<Regex>);

impl Exceptions {
    pub(crate) fn read(path: &Path) -> Result<Self, Diagnostics> {
        file::read(path, |line| file::regex(line.text, false)).map(Self)
    }

    pub(crate) fn count(&self) -> usize {
        self.0.len()
    }

    /// Whether a pattern occurs in the URL, as it is fetched or with its escapes decoded.
    pub(super) fn matches(&self, target: &Target) -> bool {
        let url = target.without_credentials();
        let is_in = |text: &[u8]| self.0.iter().any(|pattern| pattern.is_match(text));
        is_in(url.as_str().as_bytes())
            || matches!(percent_decode_str(url.as_str()).into(), Cow::Owned(decoded) if is_in(&decoded))
    }
}
