//! Errors and warnings about the operator's files, how they are shown, and which keyword a typo meant.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};

use super::Line;
use crate::util::Printable;

const MAX_DIAGNOSTICS: usize = 100;
/// The limit, in characters, on each part of an excerpt: the span, what precedes it, and what
/// follows it.
const MAX_EXCERPT_PART_LENGTH: usize = 100;
const MAX_MESSAGE_LENGTH: usize = 400;

/// A message, which is most often a literal.
type Text = Cow<'static, str>;

/// A problem in one line, and how to mend it. A parser makes one without knowing the file.
#[derive(Debug)]
pub(crate) struct Diagnostic<'a> {
    /// The part of the line that is at fault.
    pub(crate) span: &'a str,
    problem: Text,
    help: Text,
}

impl<'a> Diagnostic<'a> {
    pub(crate) fn new(span: &'a str, problem: impl Into<Text>, help: impl Into<Text>) -> Self {
        Self {
            span,
            problem: problem.into(),
            help: help.into(),
        }
    }

    /// The same problem, at another place.
    pub(crate) fn at(self, span: &str) -> Diagnostic<'_> {
        Diagnostic::new(span, self.problem, self.help)
    }

    pub(crate) fn with_further_help(mut self, help: &str) -> Self {
        self.help = format!("{}; {help}", self.help).into();
        self
    }
}

/// A problem with a file or with one of its lines, ready to be shown.
#[derive(Debug)]
pub(crate) struct FileDiagnostic {
    file: String,
    problem: String,
    excerpt: Option<Excerpt>,
}

/// The line that a [`FileDiagnostic`] is about, cut to length and made printable.
#[derive(Debug)]
struct Excerpt {
    number: u32,
    text: String,
    span: Range<usize>,
    help: String,
}

impl FileDiagnostic {
    pub(crate) fn about_file(file: &str, problem: impl fmt::Display) -> Self {
        Self {
            file: Printable(file).to_string(),
            problem: problem.to_string(),
            excerpt: None,
        }
    }

    pub(crate) fn about_line(file: &str, line: Line, diagnostic: &Diagnostic) -> Self {
        let (before, span, after) = split_around(line.text, diagnostic.span);
        let before = truncate_start(before);
        let span = truncate_end(span, MAX_EXCERPT_PART_LENGTH);
        let excerpt = Excerpt {
            number: line.number,
            span: before.len()..before.len() + span.len(),
            text: before + &span + &truncate_end(after, MAX_EXCERPT_PART_LENGTH),
            help: truncate_end(&diagnostic.help, MAX_MESSAGE_LENGTH),
        };
        Self {
            excerpt: Some(excerpt),
            ..Self::about_file(file, truncate_end(&diagnostic.problem, MAX_MESSAGE_LENGTH))
        }
    }

    /// Puts an introduction before the problem, such as how many other lines have it too.
    pub(crate) fn introduced_by(mut self, introduction: &str) -> Self {
        self.problem = format!("{introduction}: {}", self.problem);
        self
    }

    pub(crate) fn without_excerpt(self) -> Self {
        Self {
            excerpt: None,
            ..self
        }
    }

    fn draw(&self, level: Level<'static>) -> String {
        let title = Group::with_title(level.primary_title(&self.problem));
        let group = match &self.excerpt {
            None => title.element(Origin::path(&self.file)),
            Some(excerpt) => {
                let snippet = Snippet::source(&excerpt.text)
                    .path(&self.file)
                    .line_start(excerpt.number as usize)
                    .annotation(AnnotationKind::Primary.span(excerpt.span.clone()));
                title
                    .element(snippet)
                    .element(Level::HELP.message(&excerpt.help))
            }
        };
        // The excerpt is short enough already.
        Renderer::plain().term_width(1 << 16).render(&[group])
    }
}

impl fmt::Display for FileDiagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { file, problem, .. } = self;
        match &self.excerpt {
            None => write!(f, "{file}: {problem}"),
            Some(Excerpt {
                number, text, help, ..
            }) => {
                write!(f, "{file}:{number}: {problem} ({help}): {text}")
            }
        }
    }
}

/// A list of diagnostics, in the order found. Past a limit they are only counted.
#[derive(Debug, Default)]
pub(crate) struct Diagnostics {
    items: Vec<FileDiagnostic>,
    omitted: usize,
}

impl Diagnostics {
    pub(crate) fn push(&mut self, diagnostic: impl FnOnce() -> FileDiagnostic) {
        if self.items.len() < MAX_DIAGNOSTICS {
            self.items.push(diagnostic());
        } else {
            self.omitted += 1;
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.items.len() + self.omitted
    }

    /// Each diagnostic on a line of its own, for a log.
    pub(crate) fn lines(&self) -> impl Iterator<Item = String> {
        let items = self.items.iter().map(FileDiagnostic::to_string);
        items.chain(self.rest())
    }

    /// Each diagnostic as a paragraph, for a terminal.
    pub(crate) fn drawn_as_warnings(&self) -> impl Iterator<Item = String> {
        self.drawn(Level::WARNING)
    }

    fn drawn(&self, level: Level<'static>) -> impl Iterator<Item = String> {
        let items = self.items.iter();
        let drawn = items.map(move |diagnostic| diagnostic.draw(level.clone()));
        drawn.chain(self.rest())
    }

    fn rest(&self) -> Option<String> {
        match self.omitted {
            0 => None,
            omitted => Some(format!("and {omitted} more")),
        }
    }
}

/// Like any error, this leaves the first `error: ` to the caller. `{:#}` is for a log.
impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if f.alternate() {
            return f.write_str(&self.lines().collect::<Vec<_>>().join("\n"));
        }
        let drawn = self.drawn(Level::ERROR).collect::<Vec<_>>().join("\n\n");
        f.write_str(drawn.trim_start_matches("error: "))
    }
}

impl std::error::Error for Diagnostics {}

/// The text before the span, the span, and the text after it. A span from elsewhere stands for the
/// whole line.
fn split_around<'a>(line: &'a str, span: &'a str) -> (&'a str, &'a str, &'a str) {
    if let Some(start) = span.as_ptr().addr().checked_sub(line.as_ptr().addr())
        && let Some(before) = line.get(..start)
        && let Some(after) = line.get(start + span.len()..)
    {
        return (before, span, after);
    }
    ("", line, "")
}

fn truncate_end(text: &str, max_length: usize) -> String {
    let cut = text.char_indices().nth(max_length);
    match cut.and_then(|(end, _)| text.get(..end)) {
        Some(kept) => format!("{}…", Printable(kept)),
        None => Printable(text).to_string(),
    }
}

fn truncate_start(text: &str) -> String {
    let cut = text.char_indices().nth_back(MAX_EXCERPT_PART_LENGTH);
    match cut.and_then(|(start, _)| text.get(start..)) {
        Some(kept) => format!("…{}", Printable(kept)),
        None => Printable(text).to_string(),
    }
}

/// The keywords of a file format, each with its meaning. They start a line, in any case.
pub(crate) struct Keywords<T: 'static>(pub(crate) &'static [(&'static str, T)]);

impl<T: Copy> Keywords<T> {
    pub(crate) fn find(&self, word: &str) -> Option<T> {
        let mut keywords = self.0.iter();
        let (_, meaning) = keywords.find(|(name, _)| name.eq_ignore_ascii_case(word))?;
        Some(*meaning)
    }

    pub(crate) fn parse<'a>(&self, word: &'a str) -> Result<T, Diagnostic<'a>> {
        self.find(word).ok_or_else(|| {
            let help = match self.nearest(word) {
                Some(name) => format!("did you mean `{name}`?"),
                None => format!("a line of this file starts with {}", self.list()),
            };
            Diagnostic::new(word, format!("unknown keyword `{word}`"), help)
        })
    }

    pub(crate) fn list(&self) -> String {
        let names: Vec<_> = self.0.iter().map(|(name, _)| format!("`{name}`")).collect();
        names.join(" or ")
    }

    /// The keyword that a typo meant.
    pub(crate) fn nearest(&self, word: &str) -> Option<&'static str> {
        let names = self.0.iter().map(|&(name, _)| name);
        let candidates = names.filter_map(|name| Some((typos(name, word)?, name)));
        candidates.min().map(|(_, name)| name)
    }
}

/// The number of slips that make `word` of `keyword`, if they are few.
fn typos(keyword: &str, word: &str) -> Option<usize> {
    // Lists of a million lines come through here, so the cheap test is first.
    if word.len().abs_diff(keyword.len()) > 3 {
        return None;
    }
    let distance = strsim::osa_distance(&keyword.to_lowercase(), &word.to_lowercase());
    (distance <= keyword.len().div_ceil(3).min(2)).then_some(distance)
}
