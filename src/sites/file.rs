//! The file of `--sites`: TOML with a `[[site]]` table for each group of domains.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use serde::Deserialize;
use serde::de::{Deserializer, IgnoredAny, MapAccess, Visitor};
use strum::IntoStaticStr;
use toml::Spanned;
use url::Url;

use super::SiteSettings;
use crate::files::{Diagnostic, Diagnostics, FileDiagnostic, Keywords, Line, Lines, ReadError};
use crate::net::host::{self, ParsedHost};
use crate::net::urls;
use crate::util::values::{duration, header_text, limit, max_size};
use crate::util::{BoxError, is_invisible};

/// The limit on the file's text, which is parsed whole.
const MAX_FILE_SIZE: usize = 4 << 20;
/// The keys of a site, each with the setting that it names.
const KEYS: Keywords<Option<Key>> = Keywords(&[
    ("domains", None),
    ("referer", Some(Key::Referer)),
    ("user-agent", Some(Key::UserAgent)),
    ("timeout", Some(Key::Timeout)),
    ("max-size", Some(Key::MaxSize)),
    ("cache-min-ttl", Some(Key::CacheMinTtl)),
]);
const SHAPE_HELP: &str =
    r#"start each site with a line `[[site]]`, and one such as domains = ["pictures.example"]"#;
const DOMAINS_HELP: &str = r#"write domains = ["pictures.example"]; a domain covers all below it, so it needs no `*.`, and has no scheme, port or path"#;

/// The settings that the file gives to each domain, in its canonical spelling.
pub(super) type Overrides = BTreeMap<String, Vec<Setting>>;

/// The file, as it is written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    #[serde(default)]
    site: Vec<Spanned<Site>>,
}

/// A `[[site]]` table, as it is written.
#[derive(Default)]
struct Site {
    domains: Vec<Spanned<String>>,
    settings: Vec<(Spanned<String>, Spanned<Literal>)>,
}

/// A setting's value, as it is written.
#[derive(Deserialize)]
#[serde(untagged)]
enum Literal {
    Text(String),
    Integer(i64),
    Other(IgnoredAny),
}

/// The name of a setting.
#[derive(Clone, Copy, PartialEq, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
enum Key {
    Referer,
    UserAgent,
    Timeout,
    MaxSize,
    CacheMinTtl,
}

/// What a setting sets, whatever its spelling.
#[derive(Clone, PartialEq)]
enum Value {
    Referer(Option<HeaderValue>),
    UserAgent(HeaderValue),
    Timeout(Option<Duration>),
    MaxSize(Option<u64>),
    Floor(Duration),
}

/// One valid setting of a site.
#[derive(Clone)]
pub(crate) struct Setting {
    key: Key,
    value: Value,
    span: Range<usize>,
    /// The key, the value and their place, for `camod fetch`.
    shown: Arc<str>,
}

/// A file's text, and what has been found in it so far.
#[derive(Default)]
struct Reader<'a> {
    name: &'a str,
    text: &'a str,
    /// The offset of each line break that a line follows.
    breaks: Vec<usize>,
    lacks_cache: bool,
    domains: Overrides,
    errors: Diagnostics,
    warnings: Diagnostics,
}

/// The settings and any warnings, or else the errors.
pub(super) fn read(
    path: &Path,
    lacks_cache: bool,
) -> Result<(Overrides, Diagnostics), Diagnostics> {
    let name = path.to_string_lossy();
    match read_text(path) {
        Ok(text) => parse(&name, &text, lacks_cache),
        Err(problem) => {
            let mut errors = Diagnostics::default();
            errors.push(|| FileDiagnostic::about_file(&name, problem));
            Err(errors)
        }
    }
}

fn read_text(path: &Path) -> Result<String, BoxError> {
    let file = File::open(path).map_err(ReadError::Io)?;
    let mut lines = Lines::of(file)?;
    let mut text = String::new();
    while let Some((_, line)) = lines.next_text()? {
        text.extend([&*line, "\n"]);
        if text.len() > MAX_FILE_SIZE {
            return Err(format!("the file is larger than {} MiB", MAX_FILE_SIZE >> 20).into());
        }
    }
    Ok(text)
}

pub(crate) fn parse(
    name: &str,
    text: &str,
    lacks_cache: bool,
) -> Result<(Overrides, Diagnostics), Diagnostics> {
    let lines = text.strip_suffix('\n').unwrap_or(text);
    let mut reader = Reader {
        name,
        text,
        breaks: memchr::memchr_iter(b'\n', lines.as_bytes()).collect(),
        lacks_cache,
        ..Reader::default()
    };
    match toml::Deserializer::parse(text).map(Document::deserialize) {
        Ok(Ok(document)) => {
            for site in &document.site {
                reader.read_site(site);
            }
        }
        Ok(Err(error)) => reader.fail(
            error.span().unwrap_or_default(),
            error.message(),
            SHAPE_HELP,
        ),
        Err(error) => reader.fail_on_syntax(&error),
    }
    if reader.errors.len() > 0 {
        return Err(reader.errors);
    }
    if reader.domains.is_empty() {
        let warning = || FileDiagnostic::about_file(name, "the file holds no sites");
        reader.warnings.push(warning);
    }
    Ok((reader.domains, reader.warnings))
}

/// This is not derived, since a key may be written in any case.
impl<'de> Deserialize<'de> for Site {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Site {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a table")
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut table: M) -> Result<Self, M::Error> {
        while let Some(name) = table.next_key::<Spanned<String>>()? {
            if name.get_ref().eq_ignore_ascii_case("domains") {
                self.domains.append(&mut table.next_value()?);
            } else {
                self.settings.push((name, table.next_value()?));
            }
        }
        self.settings.sort_by_key(|(name, _)| name.span().start);
        Ok(self)
    }
}

impl Key {
    /// Parses a value in the syntax of the key's flag.
    fn parse(self, literal: &Literal) -> Result<Value, &'static str> {
        let text = match (literal, self) {
            (Literal::Text(text), _) if text.contains(char::REPLACEMENT_CHARACTER) => {
                return Err("save the file as UTF-8");
            }
            (Literal::Text(text), _) => text,
            (Literal::Integer(number), Self::Timeout | Self::MaxSize | Self::CacheMinTtl) => {
                &number.to_string()
            }
            // A size needs no quotes, so its own error is the better one.
            (_, Self::MaxSize) => "",
            _ => return Err("expected text in quotes"),
        };
        Ok(match self {
            Self::Referer => Value::Referer(parse_referer(text)?),
            Self::UserAgent => Value::UserAgent(header_text(text)?),
            Self::Timeout => Value::Timeout(limit(duration(text)?)),
            Self::MaxSize => Value::MaxSize(Some(max_size(text)?).filter(|&size| size > 0)),
            Self::CacheMinTtl => Value::Floor(duration(text)?),
        })
    }
}

fn parse_referer(text: &str) -> Result<Option<HeaderValue>, &'static str> {
    let referer = header_text(text)?;
    if Url::parse(text).is_ok_and(|url| urls::has_credentials(&url)) {
        return Err("leave out the credentials, which anyone who can post could use");
    }
    Ok(Some(referer).filter(|referer| !referer.is_empty()))
}

impl Setting {
    /// Whether it sets a floor.
    pub(super) fn needs_cache(&self) -> bool {
        matches!(self.value, Value::Floor(floor) if !floor.is_zero())
    }

    /// Applies it, unless the file has given this site a value for its key already.
    pub(super) fn apply_if_unset(&self, site: &mut SiteSettings) {
        let key: &str = self.key.into();
        if site.applied.iter().any(|(applied, _)| *applied == key) {
            return;
        }
        site.applied.push((key, Arc::clone(&self.shown)));
        match self.value.clone() {
            Value::Referer(referer) => site.referer = referer,
            Value::UserAgent(agent) => site.user_agent = Some(agent),
            Value::Timeout(timeout) => site.timeout = timeout,
            Value::MaxSize(size) => site.max_size = size,
            Value::Floor(floor) => site.floor = floor,
        }
    }
}

impl<'a> Reader<'a> {
    fn read_site(&mut self, site: &Spanned<Site>) {
        let earlier_errors = self.errors.len();
        let mut domains = Vec::new();
        for domain in &site.get_ref().domains {
            match host::parse(domain.get_ref()) {
                Some(ParsedHost::Name(name)) => domains.push(name.into_owned()),
                Some(ParsedHost::Address(address)) => domains.push(address.to_string()),
                None => self.fail(domain.span(), "this is not a domain", DOMAINS_HELP),
            }
        }
        let mut settings = Vec::new();
        for (name, literal) in &site.get_ref().settings {
            match KEYS.find(name.get_ref()).flatten() {
                Some(key) => settings.extend(self.read_setting(key, name.get_ref(), literal)),
                None => self.fail_on_key(name),
            }
        }
        if self.errors.len() > earlier_errors {
            return;
        }
        if domains.is_empty() {
            self.fail(site.span(), "this site has no domains", DOMAINS_HELP);
        } else if settings.is_empty() {
            let help = "a site's settings follow its own `[[site]]` line";
            self.warn(site.span(), "this site has no settings", help);
        }
        for domain in &domains {
            for setting in &settings {
                self.add(domain, setting);
            }
        }
    }

    fn read_setting(
        &mut self,
        key: Key,
        name: &str,
        literal: &Spanned<Literal>,
    ) -> Option<Setting> {
        let span = literal.span();
        let parsed = match key.parse(literal.get_ref()) {
            Ok(Value::Floor(floor)) if self.lacks_cache && !floor.is_zero() => {
                Err("it needs the cache, which --cache-size 0 turns off")
            }
            parsed => parsed,
        };
        let value = parsed
            .inspect_err(|help| self.fail(span.clone(), &format!("bad `{name}`"), help))
            .ok()?;
        if let (Value::Referer(Some(_)), Literal::Text(text)) = (&value, literal.get_ref())
            && Url::parse(text).is_err()
        {
            let help = "a browser sends the URL of a page, such as https://pictures.example/";
            self.warn(span.clone(), "this `referer` is not a URL", help);
        }
        let typed = self.text.get(span.clone())?;
        let line = self.line_at(span.start).number;
        let shown = format!("{name} = {typed}, from {}:{line}", self.name).into();
        Some(Setting {
            key,
            value,
            span,
            shown,
        })
    }

    /// Gives a domain a setting. Two tables may name one domain, unless they disagree.
    fn add(&mut self, domain: &str, new: &Setting) {
        let settings = self.domains.entry(domain.into()).or_default();
        match settings.iter().find(|old| old.key == new.key) {
            None => settings.push(new.clone()),
            Some(old) if old.value == new.value => {}
            Some(old) => {
                let start = old.span.start;
                let line = self.line_at(start).number;
                let problem = format!("{domain} has another value for this key on line {line}");
                self.fail(new.span.clone(), &problem, "keep one of the two");
            }
        }
    }

    fn fail_on_syntax(&mut self, error: &toml::de::Error) {
        let span = error.span().unwrap_or_default();
        let is_pasted = |c| (c != '\t' && is_invisible(c)) || ('‘'..='‟').contains(&c);
        let help = if self.line_at(span.start).text.contains(is_pasted) {
            "the line holds an invisible or typographic character; type the plain one"
        } else if error.message().starts_with("duplicate") {
            SHAPE_HELP
        } else {
            r#"the file is TOML, in which text has quotes, as in timeout = "20s""#
        };
        self.fail(span, error.message(), help);
    }

    fn fail_on_key(&mut self, name: &Spanned<String>) {
        let help = match KEYS.nearest(name.get_ref()) {
            Some(known) => format!("did you mean `{known}`?"),
            None => format!("a site takes {}, and no other header", KEYS.list()),
        };
        self.fail(name.span(), &format!("unknown key `{name}`"), &help);
    }

    fn fail(&mut self, span: Range<usize>, problem: &str, help: &str) {
        let diagnostic = self.diagnose(span, problem, help);
        self.errors.push(|| diagnostic);
    }

    fn warn(&mut self, span: Range<usize>, problem: &str, help: &str) {
        let diagnostic = self.diagnose(span, problem, help);
        self.warnings.push(|| diagnostic);
    }

    fn diagnose(&self, span: Range<usize>, problem: &str, help: &str) -> FileDiagnostic {
        let mut line = self.line_at(span.start);
        line.text = without_header_value(line.text);
        let culprit = self.text.get(span).and_then(|text| text.lines().next());
        let culprit = culprit.unwrap_or(line.text);
        let diagnostic = Diagnostic::new(culprit, problem.to_owned(), help.to_owned());
        FileDiagnostic::about_line(self.name, line, &diagnostic)
    }

    fn line_at(&self, offset: usize) -> Line<'a> {
        let (earlier, _) = self
            .breaks
            .split_at(self.breaks.partition_point(|&end| end < offset));
        let start = earlier.last().map_or(0, |end| end + 1);
        let rest = self.text.get(start..).unwrap_or_default();
        Line {
            number: earlier.len() as u32 + 1,
            text: rest.lines().next().unwrap_or_default(),
        }
    }
}

/// The part of a line that a diagnostic may show. A header's value may be a secret, and a key that
/// is unknown may be a header.
fn without_header_value(line: &str) -> &str {
    let Some((name, _)) = line.split_once('=') else {
        return line;
    };
    match KEYS.find(name.trim()) {
        None | Some(Some(Key::Referer | Key::UserAgent)) => name.trim_end(),
        Some(_) => line,
    }
}
