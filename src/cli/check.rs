//! `camod check`: what the rules say of a URL or of a User-Agent, with no key and no fetch.

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use url::{ParseError, Url};

use super::environment;
use super::output::{CliResult, counted, note, print_warnings};
use crate::admission::{Admission, Review};
use crate::config::flags::{CheckFlags, Flags, RobotFileFlags};
use crate::config::values::non_empty_path;
use crate::files::{Lines, Reloadable};
use crate::memory::Memory;
use crate::net::urls;
use crate::robots::{AgentClass, Classifier, Exceptions, RobotRules, RobotVerdict};
use crate::rules::{LoadedFile, RuleFile, Ruleset};
use crate::signature::{Keyring, pasted};
use crate::subscriptions::RuleSources;
use crate::target::Target;
use crate::util::Printable;
use crate::{config, sites};

/// The error for a check that has no ruleset.
const NO_RULES: &str = "there are no rules to check: pass --filter-ruleset FILE";

/// One run of `camod check`: its rules, its output and its result so far.
struct Checker {
    admission: Admission,
    explains: bool,
    out: BufWriter<StdoutLock<'static>>,
    url_count: usize,
    has_refused: bool,
    has_met_a_signed_url: bool,
}

/// True if every URL and every agent is accepted.
pub(super) fn run(flags: &Flags, check: &CheckFlags) -> CliResult<bool> {
    let mut names = environment::rule_names(flags)?;
    names.extend_from_slice(&check.filter_ruleset);
    // A shell expands `--filter-ruleset rules/*` into one value and some arguments.
    let mut urls = check.urls.as_slice();
    while let [word, rest @ ..] = urls
        && !check.filter_ruleset.is_empty()
        && RuleFile::named(word.as_ref()).is_plausible()
    {
        names.push(word.into());
        urls = rest;
    }
    names.retain(|name| !name.as_os_str().is_empty());

    let mut other_files = Vec::new();
    let robot_rules = read_robot_files(&check.robot_files, &flags.robots.files, &mut other_files)?;
    read_sites_and_keys(flags, check, &mut other_files)?;
    if names.is_empty() && other_files.is_empty() && check.agent.is_empty() {
        return Err(NO_RULES.into());
    }

    let mut checker = Checker {
        admission: Admission {
            rules: load_rules(&names, flags, check.explain)?,
            guard: config::guard(&flags.origins).into(),
            egress_proxies: Vec::new(),
            allow_credentials: flags.origins.allow_credential_urls,
        },
        explains: check.explain,
        out: BufWriter::new(io::stdout().lock()),
        url_count: 0,
        has_refused: false,
        has_met_a_signed_url: false,
    };
    for url in urls {
        note_if_no_url(url.as_ref());
        checker.check_url(url.as_bytes())?;
    }
    if !check.agent.is_empty() {
        checker.check_agents(&check.agent, robot_rules.as_ref())?;
    } else if urls.is_empty() && !io::stdin().is_terminal() {
        checker.check_standard_input()?;
    }
    if checker.url_count == 0 && check.agent.is_empty() {
        checker.list_files(&other_files)?;
    }
    checker.out.flush()?;
    Ok(!checker.has_refused)
}

/// The rules of a command that runs once. It prints their warnings.
pub(super) fn load_rules(
    names: &[PathBuf],
    flags: &Flags,
    keeps_quotes: bool,
) -> CliResult<Reloadable<Ruleset>> {
    let settings = config::rule_sources(names, flags, Memory::default());
    let (sources, failures) = RuleSources::open_once(settings)?;
    for failure in failures {
        let _ = writeln!(
            io::stderr(),
            "warning: {failure}; the copy in --list-dir is used"
        );
    }
    let (rules, warnings) = sources.load(keeps_quotes)?;
    print_warnings(&warnings);
    Ok(Reloadable::fixed(rules.into()))
}

/// Reads the robot defence's files, and adds a line about each to `lines`. A flag after the subcommand
/// overrules the proxy's own.
fn read_robot_files(
    own: &RobotFileFlags,
    of_proxy: &RobotFileFlags,
    lines: &mut Vec<String>,
) -> CliResult<Option<(PathBuf, RobotRules)>> {
    let mut robot_rules = None;
    if let Some(path) = non_empty_path(&own.robot_rules).or(non_empty_path(&of_proxy.robot_rules)) {
        let rules = RobotRules::read(&path)?;
        lines.push(describe(path.display(), "robot rules", rules.count()));
        robot_rules = Some((path, rules));
    }
    if let Some(path) =
        non_empty_path(&own.robot_exception).or(non_empty_path(&of_proxy.robot_exception))
    {
        let exceptions = Exceptions::read(&path)?;
        lines.push(describe(
            path.display(),
            "robot exceptions",
            exceptions.count(),
        ));
    }
    Ok(robot_rules)
}

/// Reads the file of sites and that of keys, and adds a line about each to `lines`.
fn read_sites_and_keys(flags: &Flags, check: &CheckFlags, lines: &mut Vec<String>) -> CliResult {
    if let Some(path) = non_empty_path(&check.sites).or(non_empty_path(&flags.origins.sites)) {
        let checked = sites::check(&path)?;
        print_warnings(&checked.warnings);
        if checked.needs_cache && flags.cache.cache_size == Some(0) {
            note(format_args!(
                "{} has a cache-min-ttl, which a proxy with --cache-size 0 refuses",
                path.display()
            ));
        }
        let domains = counted(checked.domains, "domain");
        lines.push(format!("{}: sites, {domains}", path.display()));
    }
    // The proxy's own key file is left alone, since whoever checks rules may not be able to read it.
    if let Some(path) = non_empty_path(&check.key_file) {
        let ids = Keyring::load(Vec::new(), Some(path.clone()))?.ids();
        lines.push(format!("{}: keys, with the ids {ids}", path.display()));
    }
    Ok(())
}

/// The line that says of a file of rules that it is valid.
fn describe(name: impl Display, format: impl Display, rule_count: usize) -> String {
    format!("{name}: {format}, {}", counted(rule_count, "rule"))
}

impl Checker {
    fn list_files(&mut self, other_files: &[String]) -> io::Result<()> {
        for (file, is_on_trial) in self.admission.rules.current().all_files() {
            let prefix = if is_on_trial { "report-only " } else { "" };
            let line = describe(
                &file.name,
                format!("{prefix}{}", file.format),
                file.rule_count,
            );
            writeln!(self.out, "{}", Printable(&line))?;
            self.out.flush()?;
            note_surprises(file);
        }
        for line in other_files {
            writeln!(self.out, "{}", Printable(line))?;
        }
        Ok(())
    }

    fn check_standard_input(&mut self) -> CliResult {
        let blame = |error| format!("standard input: {error}");
        let mut lines = Lines::of(io::stdin().lock()).map_err(blame)?;
        while let Some((_, line)) = lines.next_bytes().map_err(blame)? {
            if !urls::as_text(line).trim().is_empty() {
                self.check_url(line)?;
            }
            // A program that pipes in URLs may wait for each verdict before it sends the next.
            if lines.is_drained() {
                self.out.flush()?;
            }
        }
        Ok(())
    }

    /// Prints the URL as it was typed, and what the rules make of it.
    fn check_url(&mut self, typed: &[u8]) -> io::Result<()> {
        let input = urls::as_text(typed);
        let input = input.trim();
        let claimed = pasted::claimed_url(input);
        if claimed.is_some() && !self.has_met_a_signed_url {
            self.has_met_a_signed_url = true;
            note(format_args!(
                "a signed URL is judged by its target; `camod fetch` also verifies it"
            ));
        }
        let rules = self.admission.rules.current();
        if rules.all_files().next().is_none() {
            return Err(io::Error::other(NO_RULES));
        }
        self.url_count += 1;

        let mut reasons = Vec::new();
        let url = match claimed.as_deref().map(Target::parse) {
            None => urls::with_scheme(input).into_owned(),
            Some(Ok(target)) => {
                // Credentials that were encoded stay unseen. The rules ignore them.
                let url = target.without_credentials().to_string();
                reasons.push(format!("its target is {url}"));
                url
            }
            Some(Err(_)) => {
                return self.print(input, None, &["a signed URL that is damaged".into()]);
            }
        };
        let review = match self.admission.review(&url) {
            Ok(review) => review,
            Err(error) => return self.print(input, None, &[format!("not a URL: {error}")]),
        };
        if self.explains {
            reasons.extend(explain(&rules, &review));
        }
        let accepted = match &review.verdict {
            Ok(approval) => Some(rules.rewritten_as_typed(&url, approval).unwrap_or(url)),
            Err(_) => None,
        };
        self.print(input, accepted.as_deref(), &reasons)
    }

    fn print(&mut self, input: &str, accepted: Option<&str>, reasons: &[String]) -> io::Result<()> {
        self.has_refused |= accepted.is_none();
        let outcome = accepted.unwrap_or("null");
        write!(self.out, "{} {}", Printable(input), Printable(outcome))?;
        if self.explains {
            write!(self.out, "  # {}", Printable(&reasons.join(" ; ")))?;
        }
        writeln!(self.out)
    }

    /// Prints the class of each agent, and the robot rule that it meets.
    fn check_agents(
        &mut self,
        agents: &[OsString],
        rules: Option<&(PathBuf, RobotRules)>,
    ) -> CliResult {
        let classifier = Classifier::new()?;
        for agent in agents {
            let class = classifier.classify(agent.as_bytes());
            let noun = if class == AgentClass::Robot {
                "robot"
            } else {
                "reader"
            };
            let mut text = format!("{}  # a {noun}", agent.display());
            if let Some((path, rules)) = rules
                && let Some(RobotVerdict { line, allows }) =
                    rules.judge(agent.as_bytes(), class, None)
            {
                self.has_refused |= !allows;
                let verb = if allows { "allowed" } else { "disallowed" };
                text += &format!(", {verb} by the rule at {}:{line}", path.display());
            }
            writeln!(self.out, "{}", Printable(&text))?;
        }
        Ok(())
    }
}

/// The reasons that `--explain` gives.
fn explain(rules: &Ruleset, review: &Review) -> Vec<String> {
    let mut reasons = vec![rules.explain(&review.verdict)];
    if let Ok(approval) = &review.verdict {
        if approval.allowed_by.is_none() {
            reasons.extend(hint_at_listed_parent(rules, &review.url));
        }
        reasons.extend(rules.explain_trial(approval.rewritten.as_ref().unwrap_or(&review.url)));
    }
    if let Some(refusal) = &review.other_refusal {
        reasons.push(format!("the proxy would refuse it: {refusal}"));
    }
    reasons
}

/// A hint for an accepted URL whose parent domain is listed without its subdomains.
fn hint_at_listed_parent(rules: &Ruleset, url: &Url) -> Option<String> {
    let mut name = url.domain()?;
    while let Some((_, parent)) = name.split_once('.') {
        name = parent;
        if let Ok(url) = Url::parse(&format!("http://{parent}/"))
            && let Err(denial) = rules.judge(&url)
            && let Some(source) = denial.cause.source()
            && let Some(file) = rules.file_of(source)
            && file.exact_names > 0
            && file
                .quote(source.line)
                .is_some_and(|line| line.starts_with(char::is_alphanumeric))
        {
            return Some(format!(
                "{}:{} names {parent} alone, and with `domains:` would cover this host",
                file.name, source.line
            ));
        }
    }
    None
}

/// Tells on standard error what an operator may not expect of a block list.
fn note_surprises(file: &LoadedFile) {
    let notes = [
        (file.not_for_images, "lines that cannot apply to an image"),
        (
            file.exact_names,
            "bare names that cover no subdomain, as they would with the prefix `domains:`",
        ),
    ];
    for (count, what) in notes.into_iter().filter(|(count, _)| *count > 0) {
        note(format_args!("{}: {what}: {count}", file.name));
    }
}

/// Tells on standard error that an argument is no URL, since it is more likely meant as a file.
fn note_if_no_url(word: &Path) {
    let text = word.to_string_lossy();
    if Url::parse(&urls::with_scheme(&text)) == Err(ParseError::RelativeUrlWithoutBase)
        && pasted::claimed_url(&text).is_none()
    {
        let hint = if word.exists() {
            "to load it as rules, put --filter-ruleset before it"
        } else {
            "nor does a file of that name exist"
        };
        note(format_args!("{} is not a URL; {hint}", word.display()));
    }
}
