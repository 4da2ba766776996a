//! Rulesets, for a program that judges URLs before it signs them, and the one error type of the
//! public API.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use crate::rules::{Loader, RuleFile, Ruleset};
use crate::target::Target;

/// Why something failed or was refused. The text is for an operator, not for clients, and may change.
pub struct Error(String);

impl Error {
    pub(super) fn of(cause: impl fmt::Display) -> Self {
        Self(cause.to_string())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The same text as `Display`, since `Debug` is what `main` prints.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}

/// Allow and deny rules, from files of any format that `--filter-ruleset` takes.
///
/// The default has no rules, and accepts any http or https URL. Clones share one copy.
#[derive(Clone, Default)]
pub struct Rules {
    pub(super) ruleset: Arc<Ruleset>,
    warnings: Arc<[String]>,
}

impl Rules {
    /// Blocks while it reads. The error names every bad line.
    pub fn load(files: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Self, Error> {
        let files = Vec::from_iter(files.into_iter().map(|name| RuleFile::named(name.as_ref())));
        let (ruleset, warnings) = Loader::default().load(&files).map_err(Error::of)?;
        Ok(Self {
            ruleset: ruleset.into(),
            warnings: warnings.lines().collect(),
        })
    }

    /// What was loaded, but may not do what its author meant.
    pub fn warnings(&self) -> impl Iterator<Item = &str> {
        self.warnings.iter().map(String::as_str)
    }

    /// The URL that the proxy would fetch, normalised and rewritten, or why it would not.
    ///
    /// Addresses, credentials and redirects are judged only by the proxy itself.
    pub fn judge(&self, url: impl AsRef<[u8]>) -> Result<String, Error> {
        let target = Target::parse(url.as_ref()).map_err(Error::of)?;
        let approval = self.ruleset.judge(target.url()).map_err(Error::of)?;
        let rewritten = approval.rewritten.map(Target::from_url).transpose();
        Ok(rewritten
            .map_err(Error::of)?
            .unwrap_or(target)
            .url()
            .to_string())
    }
}

impl fmt::Debug for Rules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Rules({})", self.ruleset.rule_count())
    }
}
