//! The file of `--sites`: TOML with a `[[site]]` table for each group of domains.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use strum::IntoStaticStr;
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use url::Url;

use super::settings::SiteSettings;
use crate::files::{Diagnostic, Diagnostics, FileDiagnostic, Keywords, Line, Lines, ReadError};
use crate::net::host::{self, ParsedHost};
use crate::net::urls;
use crate::util::values::{duration, header_text, limit, max_size};
use crate::util::{BoxError, is_invisible};

/// The limit on the file's text, which is parsed whole.
const MAX_FILE_SIZE: usize = 4 << 20;
const KEYS: Keywords<Option<Key>> = Keywords(&[
    ("domains", None),
    ("referer", Some(Key::Referer)),
    ("user-agent", Some(Key::UserAgent)),
    ("timeout", Some(Key::Timeout)),
    ("max-size", Some(Key::MaxSize)),
    ("cache-min-ttl", Some(Key::CacheMinTtl)),
]);
const SHAPE_HELP: &str = "start each site with a line `[[site]]`";
const DOMAINS_HELP: &str = r#"write domains = ["pictures.example"]; a domain covers all below it, so it needs no `*.`, and has no scheme, port or path"#;

/// The settings that the file gives to each domain, in its canonical spelling.
pub(super) type Overrides = BTreeMap<String, Vec<Setting>>;

/// The name of a setting.
#[derive(Clone, Copy, PartialEq, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub(super) enum Key {
    Referer,
    UserAgent,
    Timeout,
    MaxSize,
    CacheMinTtl,
}

/// One key of a `[[site]]`, with a value that is known to parse.
#[derive(Clone)]
pub(crate) struct Setting {
    pub(super) key: Key,
    value: Arc<str>,
    span: Range<usize>,
    /// The key, the value and their place, for `camod fetch`.
    shown: Arc<str>,
}

/// A file's text, and what has been found in it so far.
struct Reader<'a> {
    name: &'a str,
    text: &'a str,
    /// Where each line starts.
    starts: Vec<usize>,
    lacks_cache: bool,
    domains: Overrides,
    errors: Diagnostics,
    warnings: Diagnostics,
}

/// The settings and any warnings, or else every error.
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
    let (mut lines, mut text) = (Lines::of(file)?, String::new());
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
    let ends = text.match_indices('\n').map(|(end, _)| end + 1);
    let mut reader = Reader {
        name,
        text,
        starts: Vec::from_iter([0].into_iter().chain(ends.filter(|&it| it < text.len()))),
        lacks_cache,
        domains: Overrides::new(),
        errors: Diagnostics::default(),
        warnings: Diagnostics::default(),
    };
    match DeTable::parse(text) {
        Ok(root) => reader.read_root(root.get_ref()),
        Err(error) => {
            let span = error.span().unwrap_or_default();
            let is_pasted = |c| c != '\t' && is_invisible(c) || ('‘'..='‟').contains(&c);
            let help = match reader.line_at(span.start).text.contains(is_pasted) {
                true => "the line holds an invisible or typographic character; type the plain one",
                false if error.message().starts_with("duplicate") => SHAPE_HELP,
                false => r#"the file is TOML, in which text has quotes, as in timeout = "20s""#,
            };
            reader.fail(span, error.message(), help);
        }
    }
    if reader.domains.is_empty() {
        let warning = || FileDiagnostic::about_file(name, "the file holds no sites");
        reader.warnings.push(warning);
    }
    match reader.errors.len() {
        0 => Ok((reader.domains, reader.warnings)),
        _ => Err(reader.errors),
    }
}

impl Key {
    /// Sets it from a value in the syntax of its flag.
    fn set(self, site: &mut SiteSettings, value: &str) -> Result<(), &'static str> {
        match self {
            Self::Referer => site.referer = Some(header_text(value)?).filter(|it| !it.is_empty()),
            Self::UserAgent => site.user_agent = Some(header_text(value)?),
            Self::Timeout => site.timeout = limit(duration(value)?),
            Self::MaxSize => site.max_size = Some(max_size(value)?).filter(|&size| size > 0),
            Self::CacheMinTtl => site.floor = duration(value)?,
        }
        Ok(())
    }
}

impl Setting {
    /// Whether it sets a floor.
    pub(super) fn needs_cache(&self) -> bool {
        !self.alone().floor.is_zero()
    }

    /// What it sets, whatever the spelling of its value.
    fn alone(&self) -> SiteSettings {
        let mut site = SiteSettings::default();
        let _ = self.key.set(&mut site, &self.value);
        site
    }

    pub(super) fn apply_to(&self, site: &mut SiteSettings) {
        if self.key.set(site, &self.value).is_ok() {
            site.applied
                .push((self.key.into(), Arc::clone(&self.shown)));
        }
    }
}

impl Reader<'_> {
    fn read_root(&mut self, root: &DeTable) {
        for (key, value) in root {
            match value.get_ref().as_array() {
                Some(sites) if key.get_ref() == "site" => {
                    sites.iter().for_each(|site| self.read_site(site));
                }
                _ => {
                    let problem = format!("`{}` is not in a `[[site]]` table", key.get_ref());
                    self.fail(key.span(), &problem, SHAPE_HELP);
                }
            }
        }
    }

    fn read_site(&mut self, site: &Spanned<DeValue>) {
        let Some(table) = site.get_ref().as_table() else {
            return self.fail(site.span(), "a site is a table", SHAPE_HELP);
        };
        let (mut domains, mut settings, errors) = (Vec::new(), Vec::new(), self.errors.len());
        let mut pairs = Vec::from_iter(table);
        pairs.sort_by_key(|(name, _)| name.span().start);
        for (name, value) in pairs {
            match KEYS.find(name.get_ref()) {
                Some(None) => domains.extend(self.read_domains(value)),
                Some(Some(key)) => settings.extend(self.read_setting(key, name.get_ref(), value)),
                None => {
                    let problem = format!("unknown key `{}`", name.get_ref());
                    let help = match KEYS.nearest(name.get_ref()) {
                        Some(known) => format!("did you mean `{known}`?"),
                        None => format!("a site takes {}, and no other header", KEYS.list()),
                    };
                    self.fail(name.span(), &problem, &help);
                }
            }
        }
        if self.errors.len() > errors {
            return;
        } else if domains.is_empty() {
            self.fail(site.span(), "this site has no domains", DOMAINS_HELP);
        } else if settings.is_empty() {
            let help = "a site's settings follow its own `[[site]]` line";
            self.warn(site.span(), "this site has no settings", help);
        }
        for domain in domains {
            settings.iter().for_each(|it| self.add(&domain, it));
        }
    }

    fn read_domains(&mut self, value: &Spanned<DeValue>) -> Vec<String> {
        let Some(list) = value.get_ref().as_array() else {
            self.fail(value.span(), "`domains` is a list", DOMAINS_HELP);
            return Vec::new();
        };
        let read = |typed: &Spanned<DeValue>| match typed.get_ref().as_str().and_then(host::parse) {
            Some(ParsedHost::Name(name)) => Some(name.into_owned()),
            Some(ParsedHost::Address(address)) => Some(address.to_string()),
            None => {
                self.fail(typed.span(), "this is not a domain", DOMAINS_HELP);
                None
            }
        };
        list.iter().filter_map(read).collect()
    }

    fn read_setting(&mut self, key: Key, name: &str, value: &Spanned<DeValue>) -> Option<Setting> {
        let span = value.span();
        let text = match (value.get_ref(), key) {
            (DeValue::String(text), _) if !text.contains(char::REPLACEMENT_CHARACTER) => {
                Ok(text.to_string())
            }
            (DeValue::String(_), _) => Err("save the file as UTF-8"),
            (DeValue::Integer(number), Key::Timeout | Key::MaxSize | Key::CacheMinTtl) => {
                let parsed = i64::from_str_radix(number.as_str(), number.radix());
                Ok(parsed.map(|it| it.to_string()).unwrap_or_default())
            }
            (_, Key::MaxSize) => Ok(String::new()),
            _ => Err("expected text in quotes"),
        };
        let mut site = SiteSettings::default();
        let checked = text.and_then(|text| key.set(&mut site, &text).map(|()| text));
        let checked = checked.and_then(|text| match site.referer.map(|_| Url::parse(&text)) {
            Some(Ok(url)) if urls::has_credentials(&url) => {
                Err("leave out the credentials, which anyone who can post could use")
            }
            Some(Err(_)) => {
                let help = "a browser sends the URL of a page, such as https://pictures.example/";
                self.warn(span.clone(), "this `referer` is not a URL", help);
                Ok(text)
            }
            _ if !site.floor.is_zero() && self.lacks_cache => {
                Err("it needs the cache, which --cache-size 0 turns off")
            }
            _ => Ok(text),
        });
        let text = checked
            .inspect_err(|help| self.fail(span.clone(), &format!("bad `{name}`"), help))
            .ok()?;
        let (typed, line) = (
            self.text.get(span.clone())?,
            self.line_at(span.start).number,
        );
        Some(Setting {
            key,
            value: text.into(),
            shown: format!("{name} = {typed}, from {}:{line}", self.name).into(),
            span,
        })
    }

    /// Gives a domain a setting. Two tables may name one domain, unless they disagree.
    fn add(&mut self, domain: &str, new: &Setting) {
        let settings = self.domains.entry(domain.into()).or_default();
        match settings.iter().find(|old| old.key == new.key) {
            None => settings.push(new.clone()),
            Some(old) if old.alone() == new.alone() => {}
            Some(old) => {
                let start = old.span.start;
                let line = self.line_at(start).number;
                let problem = format!("{domain} has another value for this key on line {line}");
                self.fail(new.span.clone(), &problem, "keep one of the two");
            }
        }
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
        let line = self.line_at(span.start);
        let culprit = self.text.get(span).and_then(|it| it.lines().next());
        let diagnostic = Diagnostic::new(
            culprit.unwrap_or(line.text),
            problem.to_owned(),
            help.to_owned(),
        );
        FileDiagnostic::about_line(self.name, line, &diagnostic)
    }

    fn line_at(&self, offset: usize) -> Line<'_> {
        let number = self.starts.partition_point(|&start| start <= offset);
        let start = self.starts.get(number - 1).copied().unwrap_or_default();
        let rest = self.text.get(start..).unwrap_or_default();
        Line {
            number: number as u32,
            text: rest.lines().next().unwrap_or_default(),
        }
    }
}
