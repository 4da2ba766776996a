//! `camod check`: what the rules say of a URL, with no key and no fetch of it.

mod hints;
mod robots;

use std::io::{self, BufWriter, IsTerminal, Write};
use std::mem;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use url::Url;

use super::flags::{CheckFlags, Flags};
use super::output::{CliResult, counted, list_file, note, print_warnings};
use super::settings;
use super::values::non_empty_path;
use crate::admission::Admission;
use crate::files::Lines;
use crate::net::urls;
use crate::refusal::Refusal;
use crate::rules::RuleFile;
use crate::signature::{Keyring, pasted};
use crate::sites;
use crate::target::Target;
use crate::util::Printable;
use robots::RobotFiles;

/// The error for a check that has no ruleset.
const NO_RULES: &str = "there are no rules to check: pass --filter-ruleset FILE";

/// One run of `camod check`: its rules, its output and its result so far.
struct Checker<W> {
    admission: Admission,
    explains: bool,
    out: W,
    url_count: usize,
    has_refused: bool,
    has_met_a_signed_url: bool,
}

/// True if every URL and every agent is accepted.
pub(super) fn run(flags: &Flags, check: &CheckFlags) -> CliResult<bool> {
    // A shell expands `--filter-ruleset rules/*` into one value and some arguments.
    let is_file = |word: &Path| RuleFile::named(word).is_plausible();
    let more_files = check
        .urls
        .iter()
        .map(PathBuf::from)
        .take_while(|word| !check.filter_ruleset.is_empty() && is_file(word));
    let more_files = Vec::from_iter(more_files);
    let urls = check.urls.get(more_files.len()..).unwrap_or_default();

    let before_the_command = settings::rule_names(flags)?;
    let mut names = [before_the_command, check.filter_ruleset.clone(), more_files].concat();
    names.retain(|name| !name.as_os_str().is_empty());
    let robots = RobotFiles::read(&check.robot_files, &flags.robots)?;
    let others = describe_other_files(flags, check)?;
    if names.is_empty() && robots.is_empty() && others.is_empty() && check.agent.is_empty() {
        return Err(NO_RULES.into());
    }

    let mut checker = Checker {
        admission: Admission {
            rules: settings::fixed_rules(&names, flags, check.explain)?,
            guard: settings::guard(&flags.origins).into(),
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
        hints::note_on_argument(url.as_ref());
        checker.check(url.as_bytes())?;
    }
    if !check.agent.is_empty() {
        checker.has_refused |= !robots.judge(&check.agent, &mut checker.out)?;
    } else if urls.is_empty() && !io::stdin().is_terminal() {
        checker.check_standard_input()?;
    }
    if checker.url_count == 0 && check.agent.is_empty() {
        for (file, is_on_trial) in checker.admission.rules.current().all_files() {
            let prefix = if is_on_trial { "report-only " } else { "" };
            let format = format!("{prefix}{}", file.format);
            list_file(&mut checker.out, &file.name, format, file.rule_count)?;
            checker.out.flush()?;
            hints::note_on(file);
        }
        robots.list_files(&mut checker.out)?;
        for line in others {
            writeln!(checker.out, "{}", Printable(&line))?;
        }
    }
    checker.out.flush()?;
    Ok(!checker.has_refused)
}

/// Validates the file of sites and that of keys, and gives a line about each.
fn describe_other_files(flags: &Flags, check: &CheckFlags) -> CliResult<Vec<String>> {
    let mut lines = Vec::new();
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
    Ok(lines)
}

impl<W: Write> Checker<W> {
    fn check_standard_input(&mut self) -> CliResult {
        let blame = |error| format!("standard input: {error}");
        let mut lines = Lines::of(io::stdin().lock()).map_err(blame)?;
        while let Some((_, line)) = lines.next_bytes().map_err(blame)? {
            if !urls::as_text(line).trim().is_empty() {
                self.check(line)?;
            }
            // A program that pipes in URLs may wait for each verdict before it sends the next.
            if lines.is_drained() {
                self.out.flush()?;
            }
        }
        Ok(())
    }

    fn check(&mut self, typed: &[u8]) -> io::Result<()> {
        let input = urls::as_text(typed);
        let input = input.trim();
        let claimed = pasted::claimed_url(input);
        if claimed.is_some() && !mem::replace(&mut self.has_met_a_signed_url, true) {
            note(format_args!(
                "a signed URL is judged by its target; `camod fetch` also verifies it"
            ));
        }
        // Credentials that were encoded stay unseen. The rules ignore them.
        let claimed = claimed
            .map(|url| Target::parse(&url).map(|target| target.without_credentials().to_string()));
        let with_scheme = urls::with_scheme(input);
        let typed = claimed
            .as_ref()
            .map_or(&*with_scheme, |url| url.as_deref().unwrap_or_default());
        let rules = self.admission.rules.current();
        if rules.all_files().next().is_none() {
            return Err(io::Error::other(NO_RULES));
        }
        let verdict = Url::parse(typed).map(|url| rules.judge(&url));
        let last = match &verdict {
            Ok(Ok(approval)) => Some(
                rules
                    .rewritten_as_typed(typed, approval)
                    .unwrap_or_else(|| typed.into()),
            ),
            _ => None,
        };
        self.url_count += 1;
        self.has_refused |= last.is_none();
        write!(
            self.out,
            "{} {}",
            Printable(input),
            Printable(last.as_deref().unwrap_or("null"))
        )?;
        if self.explains {
            let mut reasons = Vec::from_iter(
                claimed
                    .iter()
                    .flatten()
                    .map(|url| format!("its target is {url}")),
            );
            reasons.push(match &verdict {
                Ok(verdict) => rules.explain(verdict),
                Err(_) if claimed.is_some() => "a signed URL that is damaged".into(),
                Err(error) => format!("not a URL: {error}"),
            });
            if let (Ok(Ok(approval)), Ok(url)) = (&verdict, Url::parse(typed)) {
                if approval.allowed_by.is_none() {
                    reasons.extend(hints::exact_parent(&rules, &url));
                }
                reasons.extend(rules.explain_trial(approval.rewritten.as_ref().unwrap_or(&url)));
            }
            match Target::parse(typed.as_bytes()).and_then(|target| self.admission.check(target)) {
                Ok(_) => {}
                Err(Refusal::Rules(_)) if last.is_none() => {}
                Err(_) if verdict.is_err() => {}
                Err(other) => reasons.push(format!("the proxy would refuse it: {other}")),
            }
            write!(self.out, "  # {}", Printable(&reasons.join(" ; ")))?;
        }
        writeln!(self.out)
    }
}
