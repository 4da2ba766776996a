//! What is wrong with ruleset files, for the operator to read.

use std::fmt::{self, Write};

const MOST_FINDINGS: usize = 100;
const LONGEST_QUOTE: usize = 200;

/// Findings in the order met. Past a limit they are only counted.
#[derive(Debug, Default)]
pub(crate) struct Report {
    findings: Vec<Finding>,
    omitted: usize,
}

#[derive(Debug)]
struct Finding {
    /// `file:line: message`, or `file: message`.
    summary: String,
    quote: Option<String>,
}

impl Report {
    pub(super) fn about_file(&mut self, file: &str, message: impl fmt::Display) {
        self.push(|| Finding {
            summary: format!("{file}: {message}"),
            quote: None,
        });
    }

    pub(super) fn about_line(
        &mut self,
        file: &str,
        number: u32,
        line: &str,
        message: impl fmt::Display,
    ) {
        self.push(|| Finding {
            summary: format!("{file}:{number}: {message}"),
            quote: Some(quote(line)),
        });
    }

    pub(super) fn is_empty(&self) -> bool {
        self.findings.is_empty()
    }

    /// Each finding on a line of its own, for a log.
    pub(crate) fn lines(&self) -> impl Iterator<Item = String> {
        let findings = self
            .findings
            .iter()
            .map(|Finding { summary, quote }| match quote {
                Some(quote) => format!("{summary}: {quote}"),
                None => summary.clone(),
            });
        findings.chain((self.omitted > 0).then(|| format!("and {} more", self.omitted)))
    }

    fn push(&mut self, finding: impl FnOnce() -> Finding) {
        if self.findings.len() < MOST_FINDINGS {
            self.findings.push(finding());
        } else {
            self.omitted += 1;
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("cannot use --filter-ruleset")?;
        for Finding { summary, quote } in &self.findings {
            write!(f, "\n{summary}")?;
            if let Some(quote) = quote {
                write!(f, "\n    {quote}")?;
            }
        }
        if self.omitted > 0 {
            write!(f, "\nand {} more", self.omitted)?;
        }
        Ok(())
    }
}

impl std::error::Error for Report {}

/// A downloaded list must not be able to drive the terminal.
fn quote(line: &str) -> String {
    let mut quoted = String::new();
    let mut characters = line.trim().chars();
    for character in characters.by_ref().take(LONGEST_QUOTE) {
        match character {
            '\\' | '"' | '\'' => quoted.push(character),
            _ => _ = write!(quoted, "{}", character.escape_debug()),
        }
    }
    quoted.extend(characters.next().map(|_| '…'));
    quoted
}
