//! A file of rules as the operator names it, and what is kept of it so that a verdict can name its rule.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use strum::{Display, EnumString};

use super::index::HostScope;

/// A file as the operator names it: any prefixes, and then a path or a URL.
#[derive(Clone)]
pub(crate) struct RuleFile {
    /// What follows the prefixes. If it is a URL, it may hold a secret.
    pub(crate) path: PathBuf,
    pub(crate) prefixes: Prefixes,
}

/// How the prefixes of a name say that its file is to be read.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Prefixes {
    /// `None` to tell it from the lines.
    pub(crate) format: Option<Format>,
    /// `except:`
    pub(crate) is_except: bool,
    /// `report-only:`
    pub(super) is_trial: bool,
    /// `domains:`
    pub(super) covers_subdomains: bool,
    /// `http://` or `https://`
    pub(crate) is_download: bool,
    /// Whether its URL has credentials or a query, which its text may repeat.
    pub(crate) has_secret: bool,
}

/// The format of a file of rules. A variant's name is the prefix that forces it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Display, EnumString)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub(crate) enum Format {
    Camo,
    Nutch,
    Capek,
    #[default]
    Blocklist,
}

impl RuleFile {
    /// What looks like a prefix is none if it is part of a file's name.
    pub(crate) fn named(mut path: &Path) -> Self {
        let mut prefixes = Prefixes::default();
        while !path.exists() {
            let mut parts = path.as_os_str().as_bytes().splitn(2, |&byte| byte == b':');
            let prefix = String::from_utf8_lossy(parts.next().unwrap_or_default());
            let Some(rest) = parts.next() else { break };
            match prefix.to_ascii_lowercase().as_str() {
                "except" => prefixes.is_except = true,
                "report-only" => prefixes.is_trial = true,
                "domains" => prefixes.covers_subdomains = true,
                "http" | "https" => {
                    prefixes.is_download = rest.starts_with(b"//");
                    break;
                }
                other => match other.parse() {
                    Ok(format) if prefixes.format.is_none() => prefixes.format = Some(format),
                    _ => break,
                },
            }
            path = OsStr::from_bytes(rest).as_ref();
        }
        Self {
            path: path.into(),
            prefixes,
        }
    }

    /// Whether a word that may be a URL to judge is meant as a file.
    pub(crate) fn is_plausible(&self) -> bool {
        let written = Prefixes {
            is_download: false,
            ..self.prefixes
        };
        written != Prefixes::default() || self.path.exists()
    }
}

impl Prefixes {
    pub(super) fn scope_of_bare_names(self) -> HostScope {
        if self.covers_subdomains {
            HostScope::HostAndBelow
        } else {
            HostScope::Host
        }
    }

    /// Whether the file can be nothing but a block list.
    pub(super) fn is_list_alone(self) -> bool {
        self.is_except || self.is_published()
    }

    /// Whether the file is a stranger's work, in which a line that camod cannot use is skipped.
    pub(super) fn is_published(self) -> bool {
        self.is_download || self.format == Some(Format::Blocklist)
    }

    /// Whether they name a format that another of them rules out.
    pub(super) fn contradict(self) -> bool {
        match self.format {
            None | Some(Format::Blocklist) => false,
            Some(Format::Camo) => self.is_list_alone(),
            Some(Format::Nutch | Format::Capek) => self.is_list_alone() || self.covers_subdomains,
        }
    }
}

/// A file whose rules are in a ruleset.
#[derive(Default)]
pub(crate) struct LoadedFile {
    pub(crate) name: Arc<str>,
    /// Its position among the files of the ruleset.
    pub(super) number: u16,
    pub(crate) format: Format,
    pub(crate) rule_count: usize,
    pub(super) allow_count: usize,
    /// Whether it has any text, if only a comment.
    pub(super) has_text: bool,
    /// The rules that are `@@` lines, unless it is an `except:` file.
    pub(super) own_exceptions: usize,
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

    pub(super) fn understood_lines(&self) -> usize {
        self.rule_count + self.not_for_images
    }
}

/// Where a rule was written.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Eq, Ord)]
pub(crate) struct RuleLocation {
    pub(super) file: u16,
    pub(crate) line: u32,
}
