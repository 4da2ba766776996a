//! Steps through a pattern. As in Java, `\Q` and `\E` are dealt with before all else.

use percent_encoding::percent_decode_str;

use crate::files::Diagnostic;

/// A character of a pattern, and whether it stood between `\Q` and `\E`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Token {
    Bare(char),
    Quoted(char),
}

/// The position in a pattern that is being parsed.
pub(super) struct Cursor<'a> {
    source: &'a str,
    /// The remaining tokens in reverse order, each with its offset.
    ahead: Vec<(usize, Token)>,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(source: &'a str) -> Self {
        let mut ahead = Vec::new();
        let mut characters = source.char_indices().peekable();
        let mut is_quoting = false;
        while let Some((offset, character)) = characters.next() {
            let switch = if is_quoting { 'E' } else { 'Q' };
            if character == '\\' && characters.next_if(|&(_, next)| next == switch).is_some() {
                is_quoting = !is_quoting;
            } else if is_quoting {
                ahead.push((offset, Token::Quoted(character)));
            } else {
                ahead.push((offset, Token::Bare(character)));
                let escaped = characters.next_if(|_| character == '\\');
                ahead.extend(escaped.map(|(offset, escaped)| (offset, Token::Bare(escaped))));
            }
        }
        ahead.reverse();
        Self { source, ahead }
    }

    pub(super) fn offset(&self) -> usize {
        self.ahead.last().map_or(self.source.len(), |next| next.0)
    }

    pub(super) fn next(&mut self) -> Option<Token> {
        Some(self.ahead.pop()?.1)
    }

    /// The next character, if it is not quoted and is wanted.
    pub(super) fn next_if(&mut self, is_wanted: impl FnOnce(char) -> bool) -> Option<char> {
        match self.ahead.last() {
            Some(&(_, Token::Bare(character))) if is_wanted(character) => {
                self.ahead.pop();
                Some(character)
            }
            _ => None,
        }
    }

    pub(super) fn take_while(&mut self, is_wanted: impl Fn(char) -> bool) -> String {
        std::iter::from_fn(|| self.next_if(&is_wanted)).collect()
    }

    pub(super) fn sees(&self, wanted: &str) -> bool {
        let mut ahead = self.ahead.iter().rev().map(|next| next.1);
        wanted
            .chars()
            .all(|character| ahead.next() == Some(Token::Bare(character)))
    }

    pub(super) fn has_ahead(&self, wanted: char) -> bool {
        self.ahead.iter().any(|next| next.1 == Token::Bare(wanted))
    }

    pub(super) fn eat(&mut self, wanted: &str) -> bool {
        let is_there = self.sees(wanted);
        if is_there {
            self.ahead
                .truncate(self.ahead.len() - wanted.chars().count());
        }
        is_there
    }

    /// Consumes the rest of a percent-escape whose `%` has been read, if it stands for a character
    /// that a URL cannot hold unescaped. Gives the escape and that character.
    pub(super) fn escape_of_unsendable(&mut self) -> Option<(String, char)> {
        let ahead = self
            .ahead
            .iter()
            .rev()
            .map(|&(_, Token::Bare(next) | Token::Quoted(next))| next);
        let (written, decoded) = (1..=4).find_map(|bytes| {
            let written =
                String::from_iter(['%'].into_iter().chain(ahead.clone().take(3 * bytes - 1)));
            let decoded = percent_decode_str(&written)
                .decode_utf8()
                .ok()?
                .parse::<char>()
                .ok()?;
            Some((written, decoded))
        })?;
        let is_repeated = ahead
            .clone()
            .nth(written.len() - 1)
            .is_some_and(|next| "?*+{".contains(next));
        if is_repeated || decoded.is_ascii() && !" \"<>".contains(decoded) {
            return None;
        }
        self.ahead
            .truncate(self.ahead.len().saturating_sub(written.len() - 1));
        Some((written, decoded))
    }

    /// A diagnostic about what has been read since `start`.
    pub(super) fn diagnostic(
        &self,
        start: usize,
        problem: &'static str,
        help: &'static str,
    ) -> Diagnostic<'a> {
        Diagnostic::new(self.since(start), problem, help)
    }

    pub(super) fn unsupported(&self, start: usize, help: &'static str) -> Diagnostic<'a> {
        self.diagnostic(start, "camod cannot honour this Java syntax", help)
    }

    pub(super) fn since(&self, start: usize) -> &'a str {
        self.source.get(start..self.offset()).unwrap_or(self.source)
    }
}
