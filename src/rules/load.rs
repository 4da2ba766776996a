//! Builds a ruleset from files, and gathers all that is wrong with them.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use super::camo::{self, Line};
use super::rule::Source;
use super::{Report, Ruleset};
use crate::lines::{self, Unreadable};

#[derive(Default)]
pub(super) struct Loader {
    ruleset: Ruleset,
    warnings: Report,
    errors: Report,
}

impl Ruleset {
    /// The rules and any warnings, or else every error.
    pub(crate) fn load(paths: &[PathBuf]) -> Result<(Self, Report), Report> {
        let mut loader = Loader::default();
        for path in paths {
            let name = path.to_string_lossy();
            match File::open(path) {
                Ok(file) => loader.read(&name, file),
                Err(error) => loader.errors.about_file(&name, Unreadable::Io(error)),
            }
        }
        loader.finish()
    }
}

impl Loader {
    pub(super) fn read(&mut self, name: &str, content: impl Read) {
        let Self {
            ruleset,
            warnings,
            errors,
        } = self;
        let Ok(file) = u16::try_from(ruleset.files.len()) else {
            return errors.about_file(name, "there are too many files");
        };
        ruleset.files.push(name.into());

        let (mut has_prose, mut has_rules) = (false, false);
        let read = lines::for_each(content, |line, text| match camo::parse(text) {
            Ok(Line::Comment) => {}
            Ok(Line::Prose) => {
                has_prose = true;
                warnings.about_line(name, line, text, "skipped, as a rule has a `|`");
            }
            Ok(Line::Rule(rule)) => {
                has_rules = true;
                if let Some(trap) = camo::trap(&rule) {
                    warnings.about_line(name, line, text, trap);
                }
                if ruleset.add(&rule, Source { file, line }).is_err() {
                    errors.about_line(name, line, text, "there are too many rules");
                }
            }
            Err(mistake) => {
                has_rules = true;
                errors.about_line(name, line, text, mistake);
            }
        });
        if let Err(error) = read {
            errors.about_file(name, error);
        } else if has_prose && !has_rules {
            errors.about_file(
                name,
                "no line is a rule; one looks like deny|s|example.com||",
            );
        } else if !has_rules {
            warnings.about_file(name, "the file holds no rules");
        }
    }

    pub(super) fn finish(self) -> Result<(Ruleset, Report), Report> {
        if self.errors.is_empty() {
            Ok((self.ruleset, self.warnings))
        } else {
            Err(self.errors)
        }
    }
}
