//! A spreadsheet's export, which is read by its header. Mastodon's export of domain blocks is one.

use std::io::{Cursor, SeekFrom};

use csv::{Position, ReaderBuilder, StringRecord, Trim};

use super::{EntryLine, ListParser, Syntax, advise, is_comment, is_plain, no_entry};
use crate::files::{Diagnostic, Line};
use crate::rules::format::words::names_a_host;
use crate::rules::format::{LineResult, Parser};
use crate::rules::index::HostScope;
use crate::rules::load::Loader;

/// The names of the column that holds the entries, without a plural's `s`.
const ENTRY_COLUMNS: [&str; 6] = [
    "domain",
    "domain_name",
    "host",
    "host_name",
    "hostname",
    "url",
];
/// The delimiter of a table with one column. No text holds it.
const NO_DELIMITER: u8 = 0;
/// The limit on the lines of one row, whose quoted cells may hold line ends.
const MAX_LINES_IN_ROW: u32 = 100;
/// Mastodon's severities that leave a domain's media alone.
const LESSER_SEVERITIES: [&str; 3] = ["silence", "limit", "noop"];

/// The parser of a table.
pub(in crate::rules::format) struct TableParser {
    header: Header,
    list: ListParser,
    rows: RowReader,
    has_read_header: bool,
    /// The start of a row whose quoted cell goes on in the next line, and the number of its first line.
    unfinished: Option<(u32, String)>,
}

impl Parser for TableParser {
    fn read<'a>(&mut self, line: Line<'a>, loader: &mut Loader) -> LineResult<'a> {
        if !self.has_read_header {
            self.has_read_header = true;
            if self.header.is_ambiguous {
                let problem = "two columns could hold the entries";
                let help =
                    "of the columns named domain, host or URL, rename all but the one to refuse";
                loader.fail(line, &Diagnostic::new(line.text, problem, help));
            }
            return Ok(());
        }
        let (number, text) = match self.unfinished.take() {
            Some((number, start)) => (number, start + "\n" + line.text),
            None if self.header.entry == 0 && line.text.starts_with('#') => return Ok(()),
            None => (line.number, line.text.into()),
        };
        match self.rows.read(&text) {
            // A quote that opens a later row's cell has closed this one.
            Some(_) if number < line.number && has_lone_quote(&text) => {
                fail_unclosed(number, &text, loader);
            }
            Some(cells) => {
                let text = &text;
                let row = Line { number, text };
                if let Err(error) = self.add_row(row, &cells, loader) {
                    loader.reject(row, &error);
                }
            }
            None if line.number - number < MAX_LINES_IN_ROW => {
                self.unfinished = Some((number, text));
            }
            None => fail_unclosed(number, &text, loader),
        }
        Ok(())
    }

    fn finish(&mut self, loader: &mut Loader) {
        if let Some((number, text)) = &self.unfinished {
            fail_unclosed(*number, text, loader);
        }
        self.list.finish(loader);
    }

    /// A tab at the start of a line ends an empty cell.
    fn keeps_spaces(&self) -> bool {
        true
    }
}

impl TableParser {
    pub(in crate::rules::format) fn new(header: Header, list: ListParser) -> Self {
        Self {
            rows: RowReader::new(header.delimiter),
            // Such a header is passed over with the titles.
            has_read_header: header.has_one_name,
            header,
            list,
            unfinished: None,
        }
    }

    fn add_row<'a>(
        &mut self,
        row: Line<'a>,
        cells: &'a StringRecord,
        loader: &mut Loader,
    ) -> LineResult<'a> {
        let first = cell(cells, Some(0));
        let entry = cell(cells, Some(self.header.entry));
        let is_mastodons = self.header.severity.is_some() || self.header.reject_media.is_some();
        // A line with no delimiter, such as a rule that was appended, means what it does in any file.
        if cells.len() == 1 && !first.is_empty() && !(is_mastodons && is_plain(first)) {
            return self.list.read(Line { text: first, ..row }, loader);
        }
        if matches!(first, "0.0.0.0" | "127.0.0.1") && self.header.delimiter == b'\t' {
            return self.list.read(row, loader);
        }
        if first.starts_with('#') && !names_a_host(entry) {
            return Ok(());
        }
        self.check_row(row.text, cells, loader.prefixes.is_except)
            .map_err(|error| advise(error, loader))?;
        // A URL that holds the delimiter may have been appended as a line, so the whole row is refused too.
        if entry.contains('/')
            && let Some(rest) = row.text.strip_prefix(entry)
            && names_a_host(rest)
            && !rest.contains(char::is_whitespace)
        {
            let _ = self.list.at(row, loader).add_url(row.text);
        }
        if entry.is_empty() {
            return Ok(());
        }
        let mut reader = self.list.at(row, loader);
        let added = if is_mastodons && !entry.contains('/') {
            let severity = cell(cells, self.header.severity);
            let reject_media = cell(cells, self.header.reject_media);
            if reject_media.eq_ignore_ascii_case("false") && !is_severity(severity) {
                let problem = "Mastodon has no such severity";
                let help = "write `suspend`, `silence` or `noop`";
                return Err(Diagnostic::new(severity, problem, help));
            }
            reader.add_domain_block(entry, severity, reject_media)
        } else {
            match Syntax::with_words(entry) {
                (Syntax::Word, word, _) => {
                    reader.line.text = entry;
                    reader.add_word(word)
                }
                (Syntax::Network, word, _) => reader.add_network(word),
                _ => Err(no_entry(entry)),
            }
        };
        added.map_err(|error| advise(error, loader))
    }

    /// Refuses a row that may mean something other than its entry.
    fn check_row<'a>(&self, row: &'a str, cells: &StringRecord, is_except: bool) -> LineResult<'a> {
        let entry = cell(cells, Some(self.header.entry));
        if cell(cells, Some(0)).starts_with('#') {
            let problem = "this may be a comment or a row";
            return Err(Diagnostic::new(row, problem, "delete the row, or its `#`"));
        }
        if entry.is_empty() && names_a_host(row) {
            let problem = "this row has a host, but not in the column of the entries";
            return Err(Diagnostic::new(row, problem, "move it there"));
        }
        let mut surplus = cells.iter().skip(self.header.width);
        if entry.contains('/') && surplus.any(|cell| !cell.is_empty()) {
            let problem = "this row has more cells than the header";
            let help = "put a URL that holds the delimiter in quotes";
            return Err(Diagnostic::new(row, problem, help));
        }
        if !is_except && cells.iter().any(|cell| cell.eq_ignore_ascii_case("allow")) {
            let problem = "this row says `allow`, and every row refuses";
            let help = "move it to an `except:` file";
            return Err(Diagnostic::new(row, problem, help));
        }
        Ok(())
    }
}

/// Empty if the table or the row lacks the column.
fn cell(cells: &StringRecord, column: Option<usize>) -> &str {
    let cell = column.and_then(|column| cells.get(column));
    cell.unwrap_or_default()
}

fn fail_unclosed(number: u32, text: &str, loader: &mut Loader) {
    let text = text.lines().next().unwrap_or(text);
    let help = "close it, or download the table again if it is cut short";
    let diagnostic = Diagnostic::new(text, "a quoted cell is never closed", help);
    loader.fail(Line { number, text }, &diagnostic);
}

fn has_lone_quote(text: &str) -> bool {
    !text.matches('"').count().is_multiple_of(2)
}

/// The columns of a table.
pub(in crate::rules::format) struct Header {
    delimiter: u8,
    width: usize,
    entry: usize,
    /// Whether it names one column alone, as a title may do.
    pub(in crate::rules::format) has_one_name: bool,
    /// Whether a second column could hold the entries.
    is_ambiguous: bool,
    severity: Option<usize>,
    reject_media: Option<usize>,
}

impl Header {
    /// The header that a line is, if it is one.
    pub(in crate::rules::format) fn of(line: &str) -> Option<Self> {
        let lower = line.to_ascii_lowercase();
        let has_name = ["domain", "host", "url"]
            .iter()
            .any(|name| lower.contains(name));
        // A row has a host. A header may have a short form such as `S.No`.
        let is_host = |cell: &str| names_a_host(cell) && !cell.starts_with(char::is_uppercase);
        if !has_name || line.split([',', ';', '\t', ' ']).any(is_host) {
            return None;
        }
        let widest = [b',', b';', b'\t']
            .into_iter()
            .filter(|delimiter| line.as_bytes().contains(delimiter))
            .filter_map(|delimiter| Self::with(delimiter, &lower))
            .max_by_key(|header| header.width);
        if !is_comment(line.trim_start()) {
            return widest.or_else(|| Self::with(NO_DELIMITER, &lower));
        }
        // Some headers start like a comment, but have none of a sentence's spaces.
        let header = widest.filter(|header| !header.is_ambiguous)?;
        let is_sentence = line.contains(", ") || line.contains("; ");
        let is_remark = line.starts_with("# ") && header.width == 2 && header.severity.is_none();
        if is_sentence || is_remark || !line.starts_with(['#', ';']) {
            return None;
        }
        Some(header)
    }

    fn with(delimiter: u8, line: &str) -> Option<Self> {
        let cells = RowReader::new(delimiter).read(line)?;
        let spell = |cell: &str| cell.trim_start_matches(['#', ' ']).replace([' ', '-'], "_");
        let names: Vec<_> = cells.iter().map(spell).collect();
        // `Domain .` is Nutch's, with a tab too.
        if names.iter().any(|name| name == ".") {
            return None;
        }
        let column = |wanted: &str| names.iter().position(|name| name == wanted);
        let is_of_entries = |name: &String| ENTRY_COLUMNS.contains(&name.trim_end_matches('s'));
        Some(Self {
            delimiter,
            width: names.len(),
            entry: names.iter().position(is_of_entries)?,
            has_one_name: names.iter().skip(1).all(String::is_empty),
            is_ambiguous: names.iter().filter(|name| is_of_entries(name)).count() > 1,
            severity: column("severity"),
            reject_media: column("reject_media"),
        })
    }
}

/// A CSV reader that is given one row at a time. It is kept, since making one builds its automaton.
struct RowReader(csv::Reader<Cursor<String>>);

impl RowReader {
    fn new(delimiter: u8) -> Self {
        let reader = ReaderBuilder::new()
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .trim(Trim::All)
            .from_reader(Cursor::default());
        Self(reader)
    }

    /// The cells of a row. `None` if it ends within quotes.
    fn read(&mut self, text: &str) -> Option<StringRecord> {
        *self.0.get_mut() = Cursor::new(format!("{text}\nnext row"));
        self.0.seek_raw(SeekFrom::Start(0), Position::new()).ok()?;
        let mut cells = StringRecord::new();
        self.0.read_record(&mut cells).ok()?;
        let has_ended = self.0.position().byte() <= text.len() as u64 + 1;
        has_ended.then_some(cells)
    }
}

/// Whether a line is a row of Mastodon's by itself, with a severity in its second cell.
pub(super) fn is_mastodon_row(text: &str) -> bool {
    let severity = text.split(',').nth(1).unwrap_or_default().trim();
    severity == "suspend" || LESSER_SEVERITIES.contains(&severity)
}

fn is_severity(cell: &str) -> bool {
    let mut known = ["", "suspend"].iter().chain(&LESSER_SEVERITIES);
    known.any(|severity| severity.eq_ignore_ascii_case(cell))
}

impl<'a> EntryLine<'a, '_> {
    /// Adds a row of an export that has lost its header.
    pub(super) fn add_mastodon_row(&mut self) -> LineResult<'a> {
        if has_lone_quote(self.line.text) {
            let problem = "a row of several lines needs its table";
            let help = "start the file with the header #domain,#severity,#reject_media";
            return Err(Diagnostic::new(self.line.text, problem, help));
        }
        let mut cells = self.line.text.split(',').map(str::trim);
        let domain = cells.next().unwrap_or_default();
        let severity = cells.next().unwrap_or_default();
        let reject_media = cells.next().unwrap_or_default();
        self.add_domain_block(domain, severity, reject_media)
    }

    /// Refuses a domain and all below it, unless it is only limited. Mastodon takes no severity for a suspension.
    fn add_domain_block(
        &mut self,
        domain: &'a str,
        severity: &str,
        reject_media: &'a str,
    ) -> LineResult<'a> {
        let rejects_media = match reject_media.to_ascii_lowercase().as_str() {
            "true" | "t" | "yes" | "1" => true,
            "false" | "f" | "no" | "0" | "" => false,
            _ => {
                let problem = "`reject_media` is neither true nor false";
                let help = "write `true` or `false`";
                return Err(Diagnostic::new(reject_media, problem, help));
            }
        };
        let is_lesser = LESSER_SEVERITIES.contains(&severity.to_ascii_lowercase().as_str());
        // Mastodon hides some domains behind stars, and such a name refuses nothing there either.
        let is_hidden = domain.trim_start_matches("*.").contains('*');
        if is_hidden || is_lesser && !rejects_media {
            return self.pass_over();
        }
        self.add_host(domain, HostScope::HostAndBelow)
    }
}
