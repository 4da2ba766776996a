//! The formats that rules are written in.
//!
//! The [`Start`] of a file fixes its format. After that each line is judged alone, and is a rule, a harmless
//! skip or an error.

mod blocklist;
mod camo;
mod capek;
mod nutch;
mod words;

use super::file::{Format, Prefixes};
use super::load::Loader;
use crate::files::{Diagnostic, Line, Lines, ReadError, Source};
use blocklist::{Header, ListParser, Syntax, TableParser};
use words::{check_is_one_line, names_a_host, split_word};

/// The last line that can be a table's header. Looking for one is slow.
const MAX_HEADER_LINE: u32 = 1000;

/// The outcome of one line.
pub(super) type LineResult<'a> = Result<(), Diagnostic<'a>>;

/// The parser of one file, which is fed its lines in order.
trait Parser {
    /// Reads a line that is not blank.
    fn read<'a>(&mut self, line: Line<'a>, loader: &mut Loader) -> LineResult<'a>;

    /// Called at the end of a file in which no line had an error.
    fn finish(&mut self, loader: &mut Loader);

    /// Whether a line that starts with this word is no title.
    fn has_keyword(&self, _word: &str) -> bool {
        false
    }

    /// Whether it takes its lines untrimmed.
    fn keeps_spaces(&self) -> bool {
        false
    }
}

/// Gives each line of a file, from its first rule on, to the parser of its format.
pub(super) fn parse(mut source: Source, loader: &mut Loader) -> Result<(), ReadError> {
    let start = Start::of(source.lines()?, loader.prefixes)?;
    loader.file.format = start.format;
    if loader.prefixes.contradict() {
        loader.fail_file("a download, `except:` and `domains:` are only ever block lists");
        return Ok(());
    }
    let mut parser: Box<dyn Parser> = match start.format {
        Format::Nutch => Box::new(nutch::NutchParser::default()),
        Format::Capek => Box::new(capek::CapekParser::default()),
        Format::Camo | Format::Blocklist => {
            let list = ListParser::new(&mut source, start.is_adblock, loader)?;
            match start.table {
                Some(header) => Box::new(TableParser::new(header, list)),
                None => Box::new(list),
            }
        }
    };
    // In these files, a line that is too long is a filter that camod cannot honour, or is a stranger's.
    let skips_long_lines = start.is_adblock || loader.prefixes.is_published();
    let mut lines = source.lines()?;
    loop {
        match lines.next_text() {
            Ok(Some((number, text))) => {
                let text = &text;
                let line = Line { number, text };
                read_line(&mut *parser, line, start.first_rule, loader);
            }
            Ok(None) => break,
            Err(ReadError::LongLine(number)) if skips_long_lines => {
                let text = "…";
                let problem = "the line is longer than 64 KiB";
                let diagnostic = Diagnostic::new(text, problem, "no entry is that long");
                loader.skip(Line { number, text }, &diagnostic);
            }
            Err(error) => return Err(error),
        }
        loader.check_memory()?;
    }
    if !loader.has_failed() {
        parser.finish(loader);
    }
    Ok(())
}

fn read_line(parser: &mut dyn Parser, mut line: Line, first_rule: u32, loader: &mut Loader) {
    let text = line.text.trim();
    if text.is_empty() {
        return;
    }
    loader.file.has_text = true;
    if !loader.prefixes.is_published()
        && let Err(diagnostic) = check_is_one_line(text)
    {
        return loader.reject(Line { text, ..line }, &diagnostic);
    }
    // A line such as `Domain example` passes for a title, until the next shows the file to be Nutch's.
    if line.number < first_rule && !parser.has_keyword(split_word(text).0) {
        return;
    }
    if !parser.keeps_spaces() {
        line.text = text;
    }
    if let Err(diagnostic) = parser.read(line, loader) {
        loader.reject(line, &diagnostic);
    }
}

/// What the start of a file, or its prefix, says about the rest: comments and titles, and then the first rule.
struct Start {
    format: Format,
    /// The number of the first line that is neither a comment nor a title.
    first_rule: u32,
    /// Whether it says that it is an Adblock list, in which any word is a filter.
    is_adblock: bool,
    table: Option<Header>,
}

impl Start {
    fn of(mut lines: Lines, prefixes: Prefixes) -> Result<Self, ReadError> {
        let mut start = Self {
            format: prefixes.format.unwrap_or(Format::Blocklist),
            first_rule: u32::MAX,
            is_adblock: false,
            table: None,
        };
        let mut titles = Titles::default();
        while let Some((number, line)) = lines.next_short_text()? {
            let text = line.trim();
            let syntax = Syntax::of(text);
            if number <= MAX_HEADER_LINE
                && let Some(header) = Header::of(&line)
            {
                if !header.has_one_name {
                    start.first_rule = number;
                    start.table = Some(header);
                    return Ok(start);
                }
                titles.header = Some(header);
            } else if text.is_empty() || syntax == Syntax::Comment {
                continue;
            } else if is_title(text, syntax, prefixes) {
                titles.note(number, text);
            } else {
                start.begin_with(Line { number, text }, syntax, titles, prefixes);
                return Ok(start);
            }
        }
        // With no rule below it, a title is more likely a broken one.
        start.first_rule = titles.first.unwrap_or(u32::MAX);
        Ok(start)
    }

    fn begin_with(&mut self, rule: Line, syntax: Syntax, titles: Titles, prefixes: Prefixes) {
        if prefixes.format.is_none() && !prefixes.is_list_alone() && !prefixes.covers_subdomains {
            self.format = format_of(rule.text, syntax);
        }
        self.first_rule = rule.number;
        self.is_adblock = matches!(syntax, Syntax::AdblockHeader | Syntax::AdblockTitle);
        if self.format != Format::Blocklist || self.is_adblock {
            return;
        }
        // Doubtful titles go to the parser, which cannot use them. An error page is mostly such lines, and
        // entries under `allow:` would do the opposite.
        if titles.header.is_some() {
            self.table = titles.header;
        } else if prefixes.is_download {
            self.first_rule = titles.first.unwrap_or(rule.number);
        } else if !prefixes.is_except {
            self.first_rule = titles.about_allowing.unwrap_or(rule.number);
        }
    }
}

/// The titles so far, by the numbers of their lines.
#[derive(Default)]
struct Titles {
    first: Option<u32>,
    about_allowing: Option<u32>,
    /// One such as `Domains`, which is a table's header unless another follows.
    header: Option<Header>,
}

impl Titles {
    fn note(&mut self, number: u32, title: &str) {
        self.first.get_or_insert(number);
        let words = title
            .trim_start_matches(|first: char| !first.is_alphabetic())
            .to_ascii_lowercase();
        if words.starts_with("allow") || words.starts_with("whitelist") {
            self.about_allowing = Some(number);
        }
    }
}

/// The format of a first rule. For a mistyped one, it is that whose error will help most.
fn format_of(text: &str, syntax: Syntax) -> Format {
    let (word, _) = split_word(text);
    match syntax {
        Syntax::Rule => Format::Camo,
        Syntax::Other if word.contains(['.', ':']) => Format::Blocklist,
        Syntax::Other if camo::KEYWORDS.find(word).is_some() => Format::Camo,
        Syntax::Other if nutch::KEYWORDS.nearest(word).is_some() => Format::Nutch,
        Syntax::Other if capek::KEYWORDS.nearest(word).is_some() => Format::Capek,
        _ => Format::Blocklist,
    }
}

/// Whether a line could refuse or allow nothing, however it was meant.
fn is_title(text: &str, syntax: Syntax, prefixes: Prefixes) -> bool {
    if !matches!(syntax, Syntax::Word | Syntax::Other) || text.contains('|') || names_a_host(text) {
        return false;
    }
    let (word, rest) = split_word(text);
    if syntax == Syntax::Word {
        let suffix = psl::suffix(word.as_bytes());
        if prefixes.covers_subdomains && suffix.is_some_and(|suffix| suffix.is_known()) {
            return false;
        }
        let ornaments = ["==", "--", "**", "__", "~~", ","];
        let is_ornament = ornaments.iter().any(|start| word.starts_with(start));
        let is_a_word =
            word.starts_with(char::is_alphanumeric) || word.starts_with(['[', '<', '"']);
        return is_ornament || is_a_word && !word.trim_end_matches('.').contains(['.', '/', '*']);
    }
    if let Some(nutch::NutchKeyword::Deny { .. }) = nutch::KEYWORDS.find(word) {
        return false;
    }
    let (value, _) = split_word(rest);
    let is_date = value.starts_with(|first: char| first.is_ascii_digit());
    let has_pattern = matches!(rest, "all" | "localhost")
        || !is_date && value.contains(['*', '/', '\\', '[', '{', '+', '^']);
    !has_pattern || format_of(text, syntax) == Format::Blocklist
}
