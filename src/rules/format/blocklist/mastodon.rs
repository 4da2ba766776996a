//! Mastodon's export of domain blocks, which is CSV.

/// The delimiters that Mastodon and spreadsheets write.
const DELIMITERS: [char; 3] = [',', ';', '\t'];

/// The layout of a table, and its state between lines.
pub(super) struct Table {
    delimiter: char,
    domain: usize,
    severity: Option<usize>,
    reject_media: Option<usize>,
    /// Whether a quoted comment goes on in the next line.
    pub(super) is_in_quotes: bool,
}

/// What a line of a table says.
pub(super) enum Row<'a> {
    /// The domain is suspended, or its media are rejected.
    Refuses(&'a str),
    /// The domain is only limited.
    Allows,
    /// It is of another syntax, as when a list has been appended.
    Foreign,
    /// It is the rest of a comment, or has no domain.
    Nothing,
}

/// The layout of an export that has lost its header.
impl Default for Table {
    fn default() -> Self {
        Self {
            delimiter: ',',
            domain: 0,
            severity: Some(1),
            reject_media: Some(2),
            is_in_quotes: false,
        }
    }
}

impl Table {
    /// The table that a line is the header of, if it is one.
    pub(super) fn of_header(text: &str) -> Option<Self> {
        let delimiter = text.chars().find(|c| DELIMITERS.contains(c))?;
        let column = |wanted: &str| {
            text.split(delimiter).position(|name| {
                bare(name)
                    .trim_start_matches('#')
                    .replace([' ', '-'], "_")
                    .eq_ignore_ascii_case(wanted)
            })
        };
        let (domain, severity, reject_media) = (
            column("domain")?,
            column("severity"),
            column("reject_media"),
        );
        severity.or(reject_media).map(|_| Self {
            delimiter,
            domain,
            severity,
            reject_media,
            is_in_quotes: false,
        })
    }

    pub(super) fn read<'a>(&mut self, text: &'a str) -> Row<'a> {
        let continues_a_comment = self.is_in_quotes;
        if !continues_a_comment && text.starts_with('#') {
            return Row::Nothing;
        }
        // A quote counts only in a field that starts with one.
        let (mut is_quoted_field, mut is_at_start) = (continues_a_comment, !continues_a_comment);
        let fields = Vec::from_iter(text.split(|character| {
            is_quoted_field |= is_at_start && character == '"';
            self.is_in_quotes ^= is_quoted_field && character == '"';
            is_at_start = character == self.delimiter && !self.is_in_quotes;
            is_quoted_field &= !is_at_start;
            is_at_start
        }));
        let field = |column: Option<usize>| {
            column
                .and_then(|column| fields.get(column))
                .map_or("", |field| bare(field))
        };
        let is_among = |column, words: &[&str]| {
            words
                .iter()
                .any(|word| field(column).eq_ignore_ascii_case(word))
        };
        match field(Some(self.domain)) {
            domain if domain.is_empty() || continues_a_comment => Row::Nothing,
            domain if domain == text || domain.contains(['|', ' ', '\t', '$', '#']) => Row::Foreign,
            // Mastodon takes a missing severity for a suspension.
            _ if is_among(self.severity, &LESSER_SEVERITIES)
                && !is_among(self.reject_media, &["true", "t", "1", "yes"]) =>
            {
                Row::Allows
            }
            domain => Row::Refuses(domain),
        }
    }
}

/// The severities that leave a domain's media alone.
const LESSER_SEVERITIES: [&str; 3] = ["silence", "limit", "noop"];

/// Whether a line is a row by itself, with a severity in its second field.
pub(super) fn is_row(text: &str) -> bool {
    let severity = text.split(',').nth(1).map(bare);
    severity.is_some_and(|severity| severity == "suspend" || LESSER_SEVERITIES.contains(&severity))
}

fn bare(field: &str) -> &str {
    field.trim().trim_matches('"').trim()
}
