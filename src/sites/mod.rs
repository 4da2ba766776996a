//! The settings that can differ from one site to the next, and which of them hold for a host.

pub(crate) mod file;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use http::HeaderValue;
use tracing::{info, trace, warn};
use url::Url;

use crate::files::{Diagnostics, ReloadTrigger, Reloadable};
use crate::net::host;
use crate::rules::Ruleset;
use crate::util::BoxError;
use file::{Overrides, Setting};

const DEFAULT_USER_AGENT: HeaderValue = HeaderValue::from_static(env!("CARGO_PKG_NAME"));

/// The settings of every host.
pub(crate) struct Sites {
    flags: Arc<SiteSettings>,
    table: Option<Reloadable<SiteTable>>,
}

/// The operator's choices: the flags, and the file that overrules them.
#[derive(Default)]
pub(crate) struct Settings {
    pub(crate) flags: SiteSettings,
    pub(crate) file: Option<PathBuf>,
    /// Whether a floor is a mistake, since no cache would keep it.
    pub(crate) lacks_cache: bool,
}

/// What holds for the requests to one host.
#[derive(Clone, Default, Hash, PartialEq)]
pub(crate) struct SiteSettings {
    pub(crate) referer: Option<HeaderValue>,
    /// Overrules what the rules say.
    pub(crate) user_agent: Option<HeaderValue>,
    /// The limit on the wait for the final headers, and on each silence after them.
    pub(crate) timeout: Option<Duration>,
    /// In bytes.
    pub(crate) max_size: Option<u64>,
    /// The least time for which our cache reuses a response, whatever that says.
    pub(crate) floor: Duration,
    /// Each key that the file gives, and a text with its value and its line, for `camod fetch`.
    pub(crate) applied: Vec<(&'static str, Arc<str>)>,
}

/// The domains of the file, each with all that it inherits.
struct SiteTable {
    by_domain: HashMap<String, Arc<SiteSettings>>,
    digest: u64,
}

impl Sites {
    pub(crate) fn load(settings: Settings) -> Result<Self, BoxError> {
        let flags = Arc::new(settings.flags);
        if !settings.lacks_cache && !flags.floor.is_zero() {
            info!(
                "A response or a failure is reused for {:?}; --cache-min-ttl 0 leaves that to origins",
                flags.floor
            );
        }
        let Some(path) = settings.file else {
            return Ok(Self { flags, table: None });
        };
        let fallback = Arc::clone(&flags);
        let table = Some(Reloadable::load(vec![path.clone()], move || {
            let (domains, warnings) = file::read(&path, settings.lacks_cache)?;
            for warning in warnings.lines() {
                warn!("{warning}");
            }
            Ok(SiteTable::new(&domains, &fallback))
        })?);
        Ok(Self { flags, table })
    }

    pub(crate) fn reload(&self, trigger: ReloadTrigger) -> Option<Result<(), BoxError>> {
        self.table.as_ref()?.reload(trigger)
    }

    pub(crate) fn of(&self, url: &Url) -> Arc<SiteSettings> {
        let Some(table) = self.table.as_ref().map(Reloadable::current) else {
            return Arc::clone(&self.flags);
        };
        let host = host::of(url);
        let longest = host::and_parents(&host).find_map(|domain| table.by_domain.get(domain));
        Arc::clone(longest.unwrap_or(&self.flags))
    }

    /// `--timeout`, for a host that is not known yet.
    pub(crate) fn timeout(&self) -> Option<Duration> {
        self.flags.timeout
    }

    /// The number of domains in the file.
    pub(crate) fn count(&self) -> usize {
        let table = self.table.as_ref();
        table.map_or(0, |table| table.current().by_domain.len())
    }

    /// A number that changes when a reload has changed the file.
    pub(crate) fn version(&self) -> u64 {
        let table = self.table.as_ref();
        table.map_or(0, |table| table.current().digest)
    }
}

impl SiteSettings {
    pub(crate) fn user_agent_under(&self, rules: &Reloadable<Ruleset>) -> HeaderValue {
        self.user_agent
            .clone()
            .or_else(|| rules.current().user_agent().cloned())
            .unwrap_or(DEFAULT_USER_AGENT)
    }

    /// Whether a response that was fetched under these would be asked for, and kept, alike under `new`.
    pub(crate) fn fetches_like(&self, new: &Self) -> bool {
        self.referer == new.referer && self.user_agent == new.user_agent && self.floor == new.floor
    }

    /// Shows what the file has set, as steps of `camod fetch`.
    pub(crate) fn trace(&self) {
        for (key, setting) in &self.applied {
            trace!(step = "site", key, "{setting}");
        }
    }
}

impl SiteTable {
    fn new(domains: &Overrides, flags: &SiteSettings) -> Self {
        let mut by_domain = HashMap::default();
        let mut hasher = DefaultHasher::new();
        for domain in domains.keys() {
            let mut site = flags.clone();
            let longest_first = host::and_parents(domain).filter_map(|parent| domains.get(parent));
            for setting in longest_first.flatten() {
                setting.apply_if_unset(&mut site);
            }
            (domain, &site).hash(&mut hasher);
            by_domain.insert(domain.clone(), Arc::new(site));
        }
        let digest = hasher.finish();
        Self { by_domain, digest }
    }
}

/// What `camod check` tells of a valid file.
pub(crate) struct Checked {
    pub(crate) domains: usize,
    pub(crate) needs_cache: bool,
    pub(crate) warnings: Diagnostics,
}

pub(crate) fn check(path: &Path) -> Result<Checked, BoxError> {
    let (domains, warnings) = file::read(path, false)?;
    Ok(Checked {
        domains: domains.len(),
        needs_cache: domains.values().flatten().any(Setting::needs_cache),
        warnings,
    })
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn load(text: impl AsRef<[u8]>, lacks_cache: bool) -> Result<Sites, String> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("sites.toml");
        fs::write(&path, text).unwrap();
        let flags = SiteSettings {
            timeout: Some(Duration::from_secs(4)),
            max_size: Some(1024),
            ..SiteSettings::default()
        };
        let file = Some(path);
        Sites::load(Settings {
            flags,
            file,
            lacks_cache,
        })
        .map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn for_each_key_the_longest_domain_that_has_it_wins() {
        let text = r#"
        [[site]]
        domains = ["a.b.Bücher.example."]
        timeout = 0
        referer = ""

        [[site]]
        domains = ["xn--bcher-kva.example", "0x7f.1", "[2001:DB8::1]"]
        timeout = "1m30s"
        referer = "https://example.org/"

        [[site]]
        domains = ["b.bücher.example", "127.0.0.1"]
        max-size = 1_000
    "#;
        let sites = load(text, false).unwrap();
        for (host, timeout, kibibytes, has_referer) in [
            ("x.A.b.BÜCHER.example.:81", None, 1000, false),
            ("c.b.bücher.example", Some(90), 1000, true),
            ("ab.bücher.example", Some(90), 1, true),
            ("bücher.example.org", Some(4), 1, false),
            ("nobücher.example", Some(4), 1, false),
            ("[::ffff:127.0.0.1]", Some(90), 1000, true),
            ("[2001:db8:0::1]", Some(90), 1, true),
        ] {
            let site = sites.of(&format!("http://{host}/").parse().unwrap());
            assert_eq!(
                (site.timeout, site.max_size, site.referer.is_some()),
                (
                    timeout.map(Duration::from_secs),
                    Some(kibibytes << 10),
                    has_referer
                ),
                "{host}"
            );
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (third_line, wanted) in [
            ("timeout = 20", "with a unit"),
            ("timeout = 20s", "has quotes"),
            ("timeout\u{a0}= \"1s\"", "invisible"),
            ("timeout = “1s”", "typographic"),
            ("timeout = true", "in quotes"),
            ("max-size = -1", "KiB"),
            ("max-size = 1.5", "KiB"),
            ("max-size = \"5 megs\"", "20MiB"),
            ("max_size = 1", "did you mean `max-size`"),
            ("cookie = \"a=b\"", "no other header"),
            ("user-agent = \"a\\r\\nCookie: b\"", "one line"),
            ("user-agent = 5", "in quotes"),
            ("referer = \"https://me:secret@a.test/\"", "credentials"),
            ("cache-min-ttl = \"1h\"", "--cache-size"),
            ("domains = [\"b.test\"]", "duplicate key (start each site"),
            ("[[site]]", "no domains"),
            ("[[sites]]", "unknown field `sites`, expected `site`"),
            ("[site.headers]", "unknown key `headers`"),
        ] {
            let text = format!("[[site]]\r\ndomains = [\"a.test\"]\r\n{third_line}");
            let error = load(text, true).err().expect(third_line);
            assert!(
                error.contains("sites.toml:3: ") && error.contains(wanted),
                "{error}"
            );
        }
        for domains in [
            "\"a.test\"",
            "[1]",
            "[\"\"]",
            "[\"*.a.test\"]",
            "[\"https://a.test\"]",
            "[\"a.test:81\"]",
        ] {
            let error = load(format!("[[site]]\ndomains = {domains}"), true)
                .err()
                .expect(domains);
            assert!(error.contains("sites.toml:2: "), "{error}");
        }
        let error = load(
            b"[[site]]\ndomains = ['a.test']\nuser-agent = 'caf\xe9'",
            true,
        )
        .err();
        assert!(error.unwrap().contains("UTF-8"));
    }

    #[test]
    fn two_tables_may_share_a_domain_unless_they_disagree() {
        let table =
            |domain, value| format!("[[site]]\ndomains = ['{domain}']\ntimeout = '{value}'\n");
        assert!(load(table("a.test", "60s") + &table("A.test.", "1m"), true).is_ok());
        let error = load(table("a.test", "1s") + &table("A.test.", "2s"), true).err();
        assert!(
            error
                .unwrap()
                .contains(":6: a.test has another value for this key on line 3")
        );
    }

    #[test]
    fn a_key_may_be_written_in_any_case() {
        let text = "[[site]]\ndomains = ['a.test']\nDomains = ['b.test']\nTIMEOUT = '9s'";
        let sites = load(text, true).unwrap();
        for url in ["http://a.test/", "http://b.test/"] {
            let site = sites.of(&url.parse().unwrap());
            assert_eq!(site.timeout, Some(Duration::from_secs(9)), "{url}");
        }
    }

    #[test]
    fn a_wrong_shape_is_named_with_its_line() {
        for (text, wanted) in [
            ("\n[site]\ndomains = ['a.test']", ":2: invalid type: map"),
            ("site = [\n[['a.test']],\n]", ":2: invalid type: sequence"),
            ("[[site]]\ndomains = [\n'a.test',\n1]", ":4: invalid type"),
            ("[[site]]\ndomains = [\n'a.test',\n'*']", ":4: this is not"),
            ("[[site]]\ndomains = [\n", ":2: "),
        ] {
            let error = load(text, true).err().expect(text);
            assert!(error.contains(wanted), "{error}");
        }
    }

    #[test]
    fn a_mistake_shows_no_value_of_a_header() {
        for third_line in [
            "cookie = 'hunter2'",
            "authorization = Bearer hunter2",
            "referer = 'https://me:hunter2@a.test/'",
            "user-agent = \"hunter2\\nmore\"",
        ] {
            let text = format!("[[site]]\ndomains = ['a.test']\n{third_line}");
            let error = load(text, true).err().expect(third_line);
            assert!(error.contains("sites.toml:3: "), "{error}");
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}
