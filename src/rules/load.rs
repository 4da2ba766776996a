//! Builds a ruleset from files, and gathers all that is wrong with them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::builder::RulesetBuilder;
use super::file::{Format, LoadedFile};
use super::format;
use super::ruleset::Ruleset;
use crate::files::{Diagnostics, FileDiagnostic, ReadError, Rereadable};

/// A file as the operator names it.
#[derive(Clone)]
pub(crate) struct RuleFile {
    pub(crate) path: PathBuf,
    /// `None` to tell it from the lines.
    format: Option<Format>,
}

impl RuleFile {
    /// A prefix such as `nutch:` forces a format, unless it is part of a file's name.
    pub(crate) fn named(name: &Path) -> Self {
        let mut parts = name.as_os_str().as_bytes().splitn(2, |&byte| byte == b':');
        let format = parts
            .next()
            .and_then(|prefix| str::from_utf8(prefix).ok()?.parse().ok());
        match parts.next().filter(|_| format.is_some() && !name.exists()) {
            Some(path) => Self {
                path: OsStr::from_bytes(path).into(),
                format,
            },
            None => Self {
                path: name.into(),
                format: None,
            },
        }
    }

    /// Whether a word that may be a URL is meant as a file.
    pub(crate) fn is_plausible(&self) -> bool {
        self.format.is_some() || self.path.exists()
    }
}

/// A ruleset under construction, with the warnings and errors of its files.
#[derive(Default)]
pub(crate) struct Loader {
    ruleset: Ruleset,
    warnings: Diagnostics,
    errors: Diagnostics,
    keeps_quotes: bool,
}

impl Loader {
    /// A loader that can keep the text of each rule, for `camod check --explain`. That doubles the
    /// memory, so the proxy does without.
    pub(crate) fn keeping_quotes(keeps_quotes: bool) -> Self {
        Self {
            keeps_quotes,
            ..Self::default()
        }
    }

    /// The rules and any warnings, or else every error.
    pub(crate) fn load(
        mut self,
        files: &[RuleFile],
    ) -> Result<(Ruleset, Diagnostics), Diagnostics> {
        for RuleFile { path, format } in files {
            self.read(&path.to_string_lossy(), *format, Rereadable::open(path));
        }
        self.finish()
    }

    pub(crate) fn read(
        &mut self,
        name: &str,
        format: Option<Format>,
        content: Result<Rereadable, ReadError>,
    ) {
        let Ok(number) = u16::try_from(self.ruleset.files.len()) else {
            return self
                .errors
                .push(|| FileDiagnostic::about_file(name, "there are too many files"));
        };
        match content.and_then(|content| self.parse(name, number, format, content)) {
            Ok(file) => self.ruleset.files.push(file),
            Err(error) => self.errors.push(|| FileDiagnostic::about_file(name, error)),
        }
    }

    pub(crate) fn finish(self) -> Result<(Ruleset, Diagnostics), Diagnostics> {
        match self.errors.len() {
            0 => Ok((self.ruleset, self.warnings)),
            _ => Err(self.errors),
        }
    }

    fn parse(
        &mut self,
        name: &str,
        file_number: u16,
        format: Option<Format>,
        mut content: Rereadable,
    ) -> Result<LoadedFile, ReadError> {
        let format = match format {
            Some(forced) => forced,
            None => format::detect(content.lines()?)?,
        };
        let earlier_errors = self.errors.len();
        let mut builder = RulesetBuilder {
            ruleset: &mut self.ruleset,
            errors: &mut self.errors,
            warnings: &mut self.warnings,
            file: LoadedFile {
                name: name.into(),
                format,
                rule_count: 0,
                quotes: Vec::new(),
            },
            file_number,
            keeps_quotes: self.keeps_quotes,
        };
        let mut parser = format.parser();
        content.lines()?.for_each(|line| {
            if let Err(diagnostic) = parser.read(line, &mut builder) {
                builder
                    .errors
                    .push(|| FileDiagnostic::about_line(name, line, &diagnostic));
            }
        })?;
        if builder.errors.len() == earlier_errors {
            parser.finish(&mut builder);
        }
        builder.flush();
        if !builder.has_rules() {
            builder.warn_of_file("the file holds no rules");
        }
        Ok(builder.file)
    }
}
