//! The keys in force: one from a flag, and any number from `--key-file`, one on each line.
//!
//! Whoever guesses a line that is taken for a key can use the proxy. So a line that is plainly no
//! secret is an error, which gives its number and never its text.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::Guard;

use super::SignedPath;
use super::key::{BadSignature, Key, PublishedKey, Verified};
use crate::files::{Line, Lines, ReadError, ReloadTrigger, Reloadable};
use crate::util::{BoxError, is_invisible};

/// The limit on keys in a file. A wrong signature costs one HMAC for each.
const MAX_KEYS: usize = 100;
/// The least length of a key in a file of several lines, in bytes.
const MIN_KEY_LENGTH: usize = 16;
/// What a quoted key, a section's name or a placeholder stands between.
const ENCLOSURES: [(char, char); 7] = [
    ('"', '"'),
    ('\'', '\''),
    ('`', '`'),
    ('“', '”'),
    ('‘', '’'),
    ('[', ']'),
    ('<', '>'),
];
/// What starts a comment in one kind of file or another.
const COMMENT_MARKS: [&str; 3] = ["#", ";", "//"];
/// What a heading starts with.
const HEADING_MARKS: [&str; 8] = ["#", ";", "//", "--", "==", "**", "http://", "https://"];

/// The keys that are accepted. There is at least one, and the first signs.
pub(crate) struct Keyring(Reloadable<Vec<Key>>);

/// Why there is no keyring.
#[derive(Debug, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("no key: set CAMOD_KEY or GOCAMO_HMAC, or pass --key or --key-file")]
    Missing,
    #[error("cannot use --key-file {}: {cause}", path.display())]
    File { path: PathBuf, cause: KeyFileError },
    #[error("the key is {0}")]
    Published(#[from] PublishedKey),
}

/// Why a key file cannot be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum KeyFileError {
    #[error(transparent)]
    ReadError(#[from] ReadError),
    #[error("line {0} {1}")]
    Line(u32, BadLine),
    #[error("it holds no key; write one on each line")]
    Empty,
    #[error("it holds more than {MAX_KEYS} keys")]
    TooMany,
}

/// Why a line is no key.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum BadLine {
    #[error("is not UTF-8; a key in a file is text")]
    Encoding,
    #[error("holds an invisible character; type the key again")]
    Invisible,
    #[error("has a name before its key; write the key alone")]
    Named,
    #[error("is in quotes or brackets; write the key alone, or start a comment with `# `")]
    Enclosed,
    #[error("has a comment after its key; put that on a line of its own, after `# `")]
    Commented,
    #[error("is no secret; start a comment with `# `")]
    Heading,
    #[error(
        "is no key: in a file of several lines, a key has {MIN_KEY_LENGTH} bytes or more and no space; \
         start a comment with `# `, and give a weaker key by --key"
    )]
    Weak,
    #[error("is {0}")]
    Published(#[from] PublishedKey),
}

impl Keyring {
    pub(crate) fn load(fixed: Vec<Key>, file: Option<PathBuf>) -> Result<Self, BoxError> {
        if fixed.is_empty() && file.is_none() {
            return Err(KeyError::Missing.into());
        }
        let paths = file.iter().cloned().collect();
        let keys = Reloadable::load(paths, move || {
            let mut keys = fixed.clone();
            if let Some(path) = file.clone() {
                keys.extend(read_file(&path).map_err(|cause| KeyError::File { path, cause })?);
            }
            Ok(keys)
        })?;
        Ok(Self(keys))
    }

    pub(crate) fn fixed(keys: Vec<Key>) -> Option<Self> {
        if keys.is_empty() {
            return None;
        }
        Some(Self(Reloadable::fixed(keys.into())))
    }

    /// Fails if anyone could sign. A proxy asks this, and `url-tool` does not, so that it can read the
    /// URLs that are to be signed anew.
    pub(crate) fn check_unpublished(&self) -> Result<(), KeyError> {
        Ok(self.current().iter().try_for_each(Key::check_unpublished)?)
    }

    pub(crate) fn reload(&self, trigger: ReloadTrigger) -> Option<Result<(), BoxError>> {
        self.0.reload(trigger)
    }

    pub(crate) fn current(&self) -> Guard<Arc<Vec<Key>>> {
        self.0.current()
    }

    pub(crate) fn count(&self) -> usize {
        self.current().len()
    }

    /// The id of each key, in their order.
    pub(crate) fn ids(&self) -> String {
        let keys = self.current();
        keys.iter().map(Key::id).collect::<Vec<_>>().join(" ")
    }

    /// The key to sign with.
    pub(crate) fn first(&self) -> Result<Key, KeyError> {
        self.current().first().cloned().ok_or(KeyError::Missing)
    }

    /// A tag over some fields, by the first key.
    pub(crate) fn tag(&self, fields: &[&[u8]]) -> Option<String> {
        Some(self.current().first()?.tag(fields))
    }

    pub(crate) fn verify_tag(&self, fields: &[&[u8]], tag: &str) -> bool {
        self.current().iter().any(|key| key.verify_tag(fields, tag))
    }

    pub(crate) fn verify(&self, signed: &SignedPath) -> Result<Verified, BadSignature> {
        signed.verify(&self.current())
    }
}

fn read_file(path: &Path) -> Result<Vec<Key>, KeyFileError> {
    let file = File::open(path).map_err(ReadError::Io)?;
    keys_in(Lines::of(file)?)
}

fn keys_in(file: Lines) -> Result<Vec<Key>, KeyFileError> {
    let mut lines = Vec::new();
    let mut line_count = 0_usize;
    file.for_each(|Line { number, text }| {
        line_count += 1;
        if !is_comment(text) && lines.len() <= MAX_KEYS {
            lines.push((number, text.to_owned()));
        }
    })?;
    let mut keys = Vec::new();
    for (number, text) in lines {
        let key = parse(&text, line_count == 1);
        keys.push(key.map_err(|cause| KeyFileError::Line(number, cause))?);
    }
    match keys.len() {
        0 => Err(KeyFileError::Empty),
        1..=MAX_KEYS => Ok(keys),
        _ => Err(KeyFileError::TooMany),
    }
}

/// A file's only line may be a short key or a phrase, as `--key` may.
fn parse(line: &str, is_only_line: bool) -> Result<Key, BadLine> {
    if line.contains(char::REPLACEMENT_CHARACTER) {
        return Err(BadLine::Encoding);
    }
    if line.contains(|character| is_invisible(character) && character != '\t') {
        return Err(BadLine::Invisible);
    }
    if !line.contains(char::is_alphanumeric) || is_label(line) {
        return Err(BadLine::Heading);
    }
    if has_name(line) {
        return Err(BadLine::Named);
    }
    if is_enclosed(line) {
        return Err(BadLine::Enclosed);
    }
    if ends_in_comment(line) {
        return Err(BadLine::Commented);
    }
    let key = Key::new(line).map_err(|_| BadLine::Heading)?;
    key.check_unpublished()?;
    if is_only_line {
        return Ok(key);
    }
    if line.len() < MIN_KEY_LENGTH || line.contains(char::is_whitespace) {
        return Err(BadLine::Weak);
    }
    if is_marked_words(line) {
        return Err(BadLine::Heading);
    }
    Ok(key)
}

/// A `#` alone or before a space. A generated key may start with one.
fn is_comment(line: &str) -> bool {
    line.split_whitespace().next() == Some("#")
}

/// As in `Production keys:`.
fn is_label(line: &str) -> bool {
    let is_in_words = |c: char| c.is_alphanumeric() || matches!(c, ' ' | '-' | '_' | '.');
    line.strip_suffix(':')
        .is_some_and(|words| words.chars().all(is_in_words))
}

/// As in `CAMOD_KEY=…` or `secret: …`. The padding of a key in base64 has nothing after it.
fn has_name(line: &str) -> bool {
    let Some((name, value)) = line.split_once(['=', ':']) else {
        return false;
    };
    let is_in_variable = |c: char| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_';
    let is_variable = name.len() > 2 && name.trim_end().chars().all(is_in_variable);
    if value.trim_matches('=').is_empty() {
        return is_variable && name.contains('_');
    }
    let name = name.to_lowercase();
    let speaks_of = |word| name.contains(word);
    is_variable || speaks_of("key") || speaks_of("hmac") || speaks_of("secret")
}

fn is_enclosed(line: &str) -> bool {
    let line = line.trim_end_matches([',', ';']);
    let encloses = |&(open, close)| line.starts_with(open) && line.ends_with(close);
    ENCLOSURES.iter().any(encloses)
}

fn ends_in_comment(line: &str) -> bool {
    let starts_comment = |word: &str| COMMENT_MARKS.iter().any(|mark| word.starts_with(mark));
    line.contains("# ") || line.split_whitespace().skip(1).any(starts_comment)
}

/// As in `#forum-2026`. A generated key that starts so mixes its letters and digits.
fn is_marked_words(line: &str) -> bool {
    let is_word = |part: &str| part.chars().all(char::is_alphabetic) || part.parse::<u32>().is_ok();
    HEADING_MARKS.iter().any(|mark| line.starts_with(mark))
        && line.split(|c: char| !c.is_alphanumeric()).all(is_word)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECRET: &str = "5d0c7be1a94f38d26e01b7c3";

    /// The id of each key, or the line that is none.
    fn read(text: &str) -> Result<Vec<String>, (u32, BadLine)> {
        match keys_in(Lines::of(text.as_bytes()).unwrap()) {
            Ok(keys) => Ok(keys.iter().map(|key| key.id().into()).collect()),
            Err(KeyFileError::Line(number, cause)) => Err((number, cause)),
            Err(KeyFileError::Empty) => Ok(Vec::new()),
            Err(other) => panic!("{other}"),
        }
    }

    fn id(secret: &str) -> String {
        Key::new(secret).unwrap().id().into()
    }

    #[test]
    fn a_comment_is_no_key() {
        for comment in ["# forum", "#", "#\tforum", &format!("  # {SECRET}0")] {
            let keys = read(&format!("{comment}\n{SECRET}\n{comment}"));
            assert_eq!(keys, Ok(vec![id(SECRET)]), "{comment}");
            assert_eq!(read(comment), Ok(Vec::new()), "{comment}");
        }
    }

    #[test]
    fn a_generated_key_may_hold_any_sign() {
        for key in [
            "0123456789abcdef",
            "MFRGGZDFMZTWQ2LKNNWA====",
            "#Zq8!x:P;v//4_Lm",
            "//BcQmVsbG8gd29ybGQhIQ==",
            "a=B]7'\"kd#9(pW$z:",
        ] {
            let keys = read(&format!("{SECRET}\n{key}\n"));
            assert_eq!(keys, Ok(vec![id(SECRET), id(key)]), "{key}");
        }
    }

    #[test]
    fn a_line_that_is_plainly_no_bare_secret_is_an_error_in_any_file() {
        for (line, cause) in [
            ("---", BadLine::Heading),
            ("================================", BadLine::Heading),
            ("Keys:", BadLine::Heading),
            ("forum.example.com-2026:", BadLine::Heading),
            ("[production-keys-2026]", BadLine::Enclosed),
            ("<your-secret-key-here>", BadLine::Enclosed),
            ("\"KEY\"", BadLine::Enclosed),
            ("'KEY'", BadLine::Enclosed),
            ("“KEY”", BadLine::Enclosed),
            ("CAMOD_KEY=KEY", BadLine::Named),
            ("export GOCAMO_HMAC='KEY'", BadLine::Named),
            ("HMAC_KEY = KEY", BadLine::Named),
            ("\"secret\": \"KEY\"", BadLine::Named),
            ("CAMOD_KEY_2=KEY", BadLine::Named),
            ("FORUM=KEY", BadLine::Named),
            ("GOCAMO_HMAC=", BadLine::Named),
            ("\"KEY\",", BadLine::Enclosed),
            ("KEY # note", BadLine::Commented),
            ("KEY\t#note", BadLine::Commented),
            ("KEY# note", BadLine::Commented),
            ("KEY // note", BadLine::Commented),
            ("KEY\u{200b}", BadLine::Invisible),
            ("change-me", PublishedKey::Example.into()),
            ("0x24FEEDFACEDEADBEEFCAFE", PublishedKey::NodeCamo.into()),
        ] {
            let line = match line.rsplit_once("KEY") {
                Some((before, after)) => format!("{before}{SECRET}{after}"),
                None => line.into(),
            };
            assert_eq!(read(&line).unwrap_err().1, cause, "{line}");
            assert_eq!(read(&format!("{SECRET}\n\n{line}")), Err((3, cause)));
        }
    }

    #[test]
    fn a_weak_key_must_be_alone_in_its_file() {
        for (line, cause) in [
            ("0123456789abcde", BadLine::Weak),
            ("the keys of our forum", BadLine::Weak),
            ("#forum.example.com", BadLine::Heading),
            ("#retired-2026-05-01", BadLine::Heading),
            ("https://forum.example.com", BadLine::Heading),
            ("=====production=====", BadLine::Heading),
        ] {
            assert_eq!(read(&format!("\n{line}\n\n")), Ok(vec![id(line)]));
            assert_eq!(read(&format!("{line}\n{SECRET}")), Err((1, cause)));
        }
        assert_eq!(read("# forum\nshort"), Err((2, BadLine::Weak)));
    }
}
