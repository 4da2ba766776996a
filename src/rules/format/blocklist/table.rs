//! A spreadsheet's export, which is read by its header. Mastodon's export of domain blocks is one.

use std::io::{Cursor, SeekFrom};
use std::mem;

use csv::{Position, ReaderBuilder, StringRecord, Trim};

use super::list::{ListParser, advise};
use super::plain::{add_host, no_entry};
use super::syntax::{self, LESSER_SEVERITIES, Syntax};
use crate::files::{Diagnostic, Line};
use crate::rules::builder::RulesetBuilder;
use crate::rules::format::parser::{LineResult, Parser, names_a_host};
use crate::rules::rule::HostScope;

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

/// The parser of a table.
pub(in crate::rules::format) struct TableParser {
    header: Header,
    list: ListParser,
    rows: RowReader,
    has_read_header: bool,
    /// The start of a row whose quoted cell goes on in the next line, and the number of its first line.
    unfinished: Option<(u32, String)>,
}

/// A CSV reader that is given one row at a time. It is kept, since making one builds its automaton.
struct RowReader(csv::Reader<Cursor<String>>);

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
        let delimiters = [b',', b';', b'\t'].into_iter();
        let widest = delimiters
            .filter(|delimiter| line.as_bytes().contains(delimiter))
            .filter_map(|delimiter| Self::with(delimiter, &lower))
            .max_by_key(|header| header.width);
        if !syntax::is_comment(line.trim_start()) {
            return widest.or_else(|| Self::with(NO_DELIMITER, &lower));
        }
        // Some headers start like a comment, but have none of a sentence's spaces.
        let header = widest.filter(|header| !header.is_ambiguous)?;
        let is_sentence = line.contains(", ") || line.contains("; ");
        let is_remark = line.starts_with("# ") && header.width == 2 && header.severity.is_none();
        (line.starts_with(['#', ';']) && !is_sentence && !is_remark).then_some(header)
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

    fn is_mastodons(&self) -> bool {
        self.severity.or(self.reject_media).is_some()
    }
}

impl Parser for TableParser {
    fn read<'a>(&mut self, line: Line<'a>, builder: &mut RulesetBuilder) -> LineResult<'a> {
        if !mem::replace(&mut self.has_read_header, true) {
            if self.header.is_ambiguous {
                let help =
                    "of the columns named domain, host or URL, rename all but the one to refuse";
                builder.fail(
                    line,
                    &Diagnostic::new(line.text, "two columns could hold the entries", help),
                );
            }
            return Ok(());
        }
        let (number, text) = match self.unfinished.take() {
            Some((number, start)) => (number, start + "\n" + line.text),
            None if self.header.entry == 0 && line.text.starts_with('#') => return Ok(()),
            None => (line.number, line.text.into()),
        };
        let row = Line {
            number,
            text: &text,
        };
        match self.rows.read(&text) {
            // A quote that opens a later row's cell has closed this one.
            Some(_) if number < line.number && has_lone_quote(&text) => {
                fail_unclosed(number, &text, builder);
            }
            Some(cells) => {
                if let Err(error) = self.add_row(row, &cells, builder) {
                    builder.reject(row, error);
                }
            }
            None if line.number - number < MAX_LINES_IN_ROW => {
                self.unfinished = Some((number, text))
            }
            None => fail_unclosed(number, &text, builder),
        }
        Ok(())
    }

    fn finish(self: Box<Self>, builder: &mut RulesetBuilder) {
        if let Some((number, text)) = self.unfinished {
            fail_unclosed(number, &text, builder);
        }
        Box::new(self.list).finish(builder);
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
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        let first = cells.get(0).unwrap_or_default();
        let is_mastodons = self.header.is_mastodons();
        // A line with no delimiter, such as a rule that was appended, means what it does in any file.
        if cells.len() == 1 && !first.is_empty() && !(is_mastodons && syntax::is_plain(first)) {
            return self.list.read(Line { text: first, ..row }, builder);
        }
        if matches!(first, "0.0.0.0" | "127.0.0.1") && self.header.delimiter == b'\t' {
            return self.list.read(row, builder);
        }
        let entry = cells.get(self.header.entry).unwrap_or_default();
        if first.starts_with('#') && !names_a_host(entry) {
            return Ok(());
        }
        let refuse = |problem, help| Err(advise(Diagnostic::new(row.text, problem, help), builder));
        if first.starts_with('#') {
            return refuse(
                "this may be a comment or a row",
                "delete the row, or its `#`",
            );
        }
        if entry.is_empty() && names_a_host(row.text) {
            return refuse(
                "this row has a host, but not in the column of the entries",
                "move it there",
            );
        }
        if entry.contains('/')
            && cells
                .iter()
                .skip(self.header.width)
                .any(|cell| !cell.is_empty())
        {
            return refuse(
                "this row has more cells than the header",
                "put a URL that holds the delimiter in quotes",
            );
        }
        if !builder.prefixes.is_except
            && cells.iter().any(|cell| cell.eq_ignore_ascii_case("allow"))
        {
            return refuse(
                "this row says `allow`, and every row refuses",
                "move it to an `except:` file",
            );
        }
        // A URL that holds the delimiter may have been appended as a line, so the whole row is refused too.
        if let Some(rest) = row.text.strip_prefix(entry).filter(|_| entry.contains('/'))
            && names_a_host(rest)
            && !rest.contains(char::is_whitespace)
        {
            let _ = self.list.add_url(row, row.text, builder);
        }
        let cell = |column: Option<usize>| column.and_then(|it| cells.get(it)).unwrap_or_default();
        let (syntax, word, _) = Syntax::with_words(entry);
        let added = match syntax {
            _ if entry.is_empty() => Ok(()),
            _ if is_mastodons && !entry.contains('/') => {
                let [severity, reject_media] =
                    [self.header.severity, self.header.reject_media].map(cell);
                if reject_media.eq_ignore_ascii_case("false") && !is_severity(severity) {
                    let help = "write `suspend`, `silence` or `noop`";
                    return Err(Diagnostic::new(
                        severity,
                        "Mastodon has no such severity",
                        help,
                    ));
                }
                add_domain_block(&self.list, row, [entry, severity, reject_media], builder)
            }
            Syntax::Word => self
                .list
                .add_word(Line { text: entry, ..row }, word, builder),
            Syntax::Network => self.list.add_network(row, word, builder),
            _ => Err(no_entry(entry)),
        };
        added.map_err(|error| advise(error, builder))
    }
}

impl RowReader {
    fn new(delimiter: u8) -> Self {
        let mut builder = ReaderBuilder::new();
        builder
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .trim(Trim::All);
        Self(builder.from_reader(Cursor::default()))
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

/// Adds a row of an export that has lost its header.
pub(super) fn add_mastodon_row<'a>(
    list: &ListParser,
    row: Line<'a>,
    builder: &mut RulesetBuilder,
) -> LineResult<'a> {
    if has_lone_quote(row.text) {
        let help = "start the file with the header #domain,#severity,#reject_media";
        return Err(Diagnostic::new(
            row.text,
            "a row of several lines needs its table",
            help,
        ));
    }
    let mut cells = row.text.split(',').map(str::trim);
    let cells = std::array::from_fn(|_| cells.next().unwrap_or_default());
    add_domain_block(list, row, cells, builder)
}

/// Refuses a domain and all below it, unless it is only limited. Mastodon takes no severity for a suspension.
fn add_domain_block<'a>(
    list: &ListParser,
    row: Line<'a>,
    [domain, severity, reject_media]: [&'a str; 3],
    builder: &mut RulesetBuilder,
) -> LineResult<'a> {
    let rejects_media = match &*reject_media.to_ascii_lowercase() {
        "true" | "t" | "yes" | "1" => true,
        "false" | "f" | "no" | "0" | "" => false,
        _ => {
            let problem = "`reject_media` is neither true nor false";
            return Err(Diagnostic::new(
                reject_media,
                problem,
                "write `true` or `false`",
            ));
        }
    };
    // Mastodon hides some domains behind stars, and such a name refuses nothing there either.
    let is_hidden = domain.trim_start_matches("*.").contains('*');
    if is_hidden || !rejects_media && LESSER_SEVERITIES.contains(&&*severity.to_ascii_lowercase()) {
        builder.file.not_for_images += 1;
        return Ok(());
    }
    add_host(
        row,
        domain,
        HostScope::HostAndBelow,
        list.placement,
        builder,
    )
}

fn is_severity(cell: &str) -> bool {
    let mut known = ["", "suspend"].iter().chain(&LESSER_SEVERITIES);
    known.any(|severity| severity.eq_ignore_ascii_case(cell))
}

fn fail_unclosed(number: u32, text: &str, builder: &mut RulesetBuilder) {
    let text = text.lines().next().unwrap_or(text);
    let help = "close it, or download the table again if it is cut short";
    let diagnostic = Diagnostic::new(text, "a quoted cell is never closed", help);
    builder.fail(Line { number, text }, &diagnostic);
}

fn has_lone_quote(text: &str) -> bool {
    !text.matches('"').count().is_multiple_of(2)
}
