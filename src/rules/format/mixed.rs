//! A file with both go-camo's rules and the entries of a block list.
//!
//! An entry means what it would in a list of its own, however many of either there are. The one
//! exception is a heading: a bare name whose very next rule is for that name.

use super::blocklist::{BlocklistParser, LineKind};
use super::camo::{self, CamoParser};
use super::parser::{Parser, before_comment, is_camo_comment, split_word};
use crate::files::{Diagnostic, Line};
use crate::net::host;
use crate::rules::builder::RulesetBuilder;

/// The parser that gives each line to the parser of its kind.
pub(super) struct MixedParser {
    rules: CamoParser,
    list: BlocklistParser,
    /// The number of a bare name's line, until the next rule shows whether it is a heading.
    held: Option<u32>,
    held_text: String,
    has_had_a_rule: bool,
}

impl Parser for MixedParser {
    fn read<'a>(
        &mut self,
        line: Line<'a>,
        builder: &mut RulesetBuilder,
    ) -> Result<(), Diagnostic<'a>> {
        if self.list.is_in_quotes() {
            return self.list.read(line, builder);
        } else if self.is_comment(line.text) || line.text.starts_with('<') {
            self.warn_if_once_an_entry(line, builder);
            return self.rules.read(line, builder);
        }
        let kind = LineKind::of(line.text);
        if is_meant_as_a_rule(line.text, kind) {
            self.has_had_a_rule = true;
            self.settle(camo::domain_of(line.text), builder);
            return self.rules.read(line, builder);
        }
        if kind != LineKind::Remark || line.text.starts_with("!#") {
            self.settle(None, builder);
        }
        // `domains:` says that bare names are entries, and a table's rows are.
        let may_be_a_heading = !builder.prefixes.covers_subdomains && !self.list.has_table();
        if kind == LineKind::BareName && may_be_a_heading {
            self.held = Some(line.number);
            line.text.clone_into(&mut self.held_text);
            return Ok(());
        }
        self.list.read(line, builder)
    }

    fn skip_overlong(&mut self, start: Line, builder: &mut RulesetBuilder) -> bool {
        camo::resemblance(start.text).is_none() && self.list.skip_overlong(start, builder)
    }

    fn finish(mut self: Box<Self>, builder: &mut RulesetBuilder) {
        self.settle(None, builder);
        Box::new(self.list).finish(builder);
        Box::new(self.rules).finish(builder);
    }
}

impl MixedParser {
    pub(super) fn new(list: BlocklistParser) -> Self {
        Self {
            rules: CamoParser::default(),
            list,
            held: None,
            held_text: String::new(),
            has_had_a_rule: false,
        }
    }

    /// Whether a line is a comment by its `//`. In the list before the first rule, `//host/path` is an entry.
    fn is_comment(&self, text: &str) -> bool {
        let is_url = |rest: &str| rest.contains('/') && !rest.contains([' ', '\t', '|']);
        (text.strip_prefix("//")).is_some_and(|rest| self.has_had_a_rule || !is_url(rest))
    }

    /// Warns of a `//name` before the first rule. It is a comment here, and an entry in a list with no rules.
    fn warn_if_once_an_entry(&self, line: Line, builder: &mut RulesetBuilder) {
        let name = line
            .text
            .strip_prefix("//")
            .filter(|_| !self.has_had_a_rule);
        let name = name.filter(|it| !it.starts_with([' ', '\t']) && !it.contains('|'));
        if let Some(name) = name.filter(|it| LineKind::of(it) != LineKind::Remark) {
            let problem = "skipped as a comment, since the file has go-camo rules";
            let help = "put a `#` in place of the `//`, or leave that out to refuse it";
            builder.warn(line, &Diagnostic::new(name, problem, help));
        }
    }

    /// Reads the name that is held: as a heading if the next rule is for that `domain`, or else as an entry.
    fn settle(&mut self, domain: Option<&str>, builder: &mut RulesetBuilder) {
        let Some(number) = self.held.take() else {
            return;
        };
        let line = Line {
            number,
            text: &self.held_text,
        };
        let name = before_comment(split_word(line.text).0);
        if domain
            .and_then(host::parse)
            .is_some_and(|it| Some(it) == host::parse(name))
        {
            let problem = "skipped as a heading, since the next rule is for this name";
            let help = format!("put a `#` before it, or write `deny||{name}||` to refuse the host");
            builder.warn(line, &Diagnostic::new(name, problem, help));
        } else if let Err(diagnostic) = self.list.read(line, builder) {
            let error = builder.locate(line, &diagnostic);
            builder.fail(|| error);
        }
    }
}

/// Whether a line is a rule, if perhaps a broken one, which has to be an error and not skipped.
fn is_meant_as_a_rule(text: &str, kind: LineKind) -> bool {
    let has_its_shape = || {
        let word = text.split(['|', ' ', '\t', ',']).next().unwrap_or(text);
        match text.matches('|').count() {
            0 => false,
            1 | 2 => camo::KEYWORDS.nearest(word).is_some(),
            _ => true,
        }
    };
    !is_camo_comment(text)
        && (camo::resemblance(text).is_some()
            || kind != LineKind::OtherEntry && !text.starts_with('!') && has_its_shape())
}
