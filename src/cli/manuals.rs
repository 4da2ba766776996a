//! Makes the man pages, the completions and the flag reference from the flag definitions,
//! and fails when the committed ones differ. `UPDATE_MANUALS=1 cargo test manuals` rewrites them.

use std::fmt::Write;
use std::path::Path;
use std::{env, fs, io};

use clap::{Arg, Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use super::{command, environment, url_tool};
use crate::config::flags;

/// The line in docs/configuration.md after which everything is generated.
const START_OF_LISTS: &str =
    "<!-- The rest of this page is generated from src/config/flags.rs. -->\n";

const CAMOD_MAN_START: &str = r".SH SYNOPSIS
.B camod
.BI \-\-key\-file \ file
.RI [ flag ...]
.br
.B camod
.BR fetch | validate | check | report | healthcheck | robots
.RI [ flag ...]
.RI [ url ...]
.SH DESCRIPTION
camod is an image proxy for sites that show their users' content.
The site rewrites each image's address to a signed URL on camod,
so that visitors get no mixed content and strangers' servers see camod in their place.
.PP
For each request, camod verifies the signature, applies the allow and deny rules of
.BR camod\-filtering (5),
fetches the image and streams it back.
It dials only public addresses, on every redirect too,
which guards against server\-side request forgery (SSRF).
It takes go\-camo's URLs, flags, variables and rulesets.
.PP
With no command, camod serves in the foreground and logs to standard error.
It needs a key, which the site shares.
.BR url\-tool (1)
signs URLs with it.
";

const CAMOD_MAN_ENDING: &str = r".SH FILES
The systemd unit reads these:
.TP
.I /etc/camod/keys
The keys, one on each line.
.TP
.I /etc/camod/environment
The settings, as variables.
.TP
.I /etc/camod/rules.txt
The rules that those settings name.
.SH ENVIRONMENT
.TP
.BR HTTP_PROXY , \ HTTPS_PROXY , \ NO_PROXY
Egress proxies, in either case, as Go reads them.
A name is looked up and judged before it is handed to one.
.TP
.BR SSL_CERT_FILE , \ SSL_CERT_DIR
The authorities that origins are verified against, in place of the system's.
.TP
.BR APP_INFO_VERSION , \ APP_INFO_REVISION , \ APP_INFO_BRANCH , \ APP_INFO_BUILD_DATE
Labels of the metric camo_build_info.
.TP
.BR CAMO_KEY , \ PORT
If the former is the only key, node camo's variables and defaults count too.
.SH SIGNALS
.TP
.B SIGHUP
Read the rules, the sites, the robot rules and exceptions, the key file and the certificate again.
A bad file is logged, and the old state stays.
.TP
.BR SIGTERM , \ SIGINT
Respond to /healthcheck with 503 for \-\-shutdown\-delay, close the listeners,
and let downloads finish within \-\-shutdown\-timeout.
A second signal stops at once.
.SH EXIT STATUS
0 after a signal to stop, 1 if the start or a health check fails, 2 for a bad flag.
.B camod validate
gives 0 if camod would start, and else what the start would.
.B camod fetch
gives 0 if the image would be served, 1 if not, and 2 for a bad call.
.B camod check
gives 0 if every URL is accepted, 1 if one is refused, and 2 for a bad ruleset.
.SH SEE ALSO
.BR url\-tool (1),
.BR camod\-filtering (5)
.PP
The manual, with a how\-to for each job, starts at
.I share/doc/camod/README.md
under /usr or /usr/local.
";

const URL_TOOL_MAN_START: &str = r".SH SYNOPSIS
.B url\-tool
.RI [ flag ...]
.BR encode | decode
.RI [ url ]
.SH DESCRIPTION
url\-tool signs an image's URL for
.BR camod (1),
or verifies a signed one and prints its target.
";

const URL_TOOL_MAN_ENDING: &str = r".SH SEE ALSO
.BR camod (1)
";

fn keep_current(name: &str, wanted: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(name);
    if env::var_os("UPDATE_MANUALS").is_some() {
        fs::write(&path, wanted).unwrap();
    }
    let is_current = fs::read_to_string(path).is_ok_and(|committed| committed == wanted);
    assert!(
        is_current,
        "{name} is stale: run UPDATE_MANUALS=1 cargo test manuals"
    );
}

/// What clap_mangen writes for a command, without the definitions that start each of its sections.
fn rendered(command: Command, section: fn(&Man, &mut dyn io::Write) -> io::Result<()>) -> String {
    let mut text = Vec::new();
    section(&Man::new(command), &mut text).unwrap();
    let text = String::from_utf8(text).unwrap();
    let lines = text.split_inclusive('\n');
    lines.filter(|line| !line.contains(".ds Aq")).collect()
}

fn man_page(command: Command, start: &str, ending: &str) -> String {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let name = command.get_name();
    let mut page = format!(".TH {name} 1 \"\" camod \"camod manual\"\n");
    page += &rendered(command.clone(), Man::render_name_section);
    page += start;
    page += &rendered(command.clone(), Man::render_options_section);
    page += ".SH COMMANDS\n";
    for subcommand in command.get_subcommands() {
        let names = subcommand.get_name_and_visible_aliases().join("|");
        writeln!(
            page,
            ".SS {name} {names}\n{}.",
            subcommand.get_about().unwrap()
        )
        .unwrap();
        let own = subcommand.get_arguments().filter(|flag| {
            flag.get_id() != "help"
                && (!flag.is_global_set()
                    || name == "camod" && command::matters_to(subcommand.get_name(), flag))
        });
        let only_its_own = Command::new("task")
            .disable_help_flag(true)
            .args(own.map(|flag| flag.clone().help_heading(None)));
        page += &rendered(only_its_own, Man::render_options_section).replace(".SH OPTIONS\n", "");
        if let Some(note) = subcommand.get_after_help() {
            writeln!(page, ".PP\n{note}").unwrap();
        }
    }
    writeln!(page, ".SH NOTES\n{}", command.get_after_help().unwrap()).unwrap();
    page.replace(r"\*(Aq", r"\(aq") + ending
}

fn flag_lists(mut command: Command) -> String {
    command.build();
    let mut lists = String::new();
    let mut heading = None;
    for flag in command
        .get_arguments()
        .filter(|flag| flag.get_id() != "help")
    {
        let group = flag.get_help_heading().unwrap();
        if heading.replace(group) != Some(group) {
            write!(lists, "\n## {group}\n\n").unwrap();
        }
        lists += &flag_item(flag);
    }
    lists
}

fn flag_item(flag: &Arg) -> String {
    let long = flag.get_long().unwrap();
    let mut item = String::from("- ");
    if let Some(letter) = flag.get_short() {
        write!(item, "`-{letter}`, ").unwrap();
    }
    for alias in flag.get_visible_aliases().into_iter().flatten() {
        write!(item, "`--{alias}`, ").unwrap();
    }
    match (flag.get_default_values(), flag.get_value_names()) {
        _ if !flag.get_action().takes_values() => write!(item, "`--{long}`"),
        ([default, ..], _) => write!(item, "`--{long}={}`", default.display()),
        (_, names) => write!(item, "`--{long}={}`", names.unwrap()[0]),
    }
    .unwrap();
    if environment::variables(long).len() > 1 {
        item.push('†');
    }
    format!("{item}: {}\n", flag.get_help().unwrap())
}

#[test]
fn man_pages_are_current() {
    keep_current(
        "man/camod.1",
        &man_page(flags::Flags::command(), CAMOD_MAN_START, CAMOD_MAN_ENDING),
    );
    keep_current(
        "man/url-tool.1",
        &man_page(
            url_tool::UrlToolFlags::command(),
            URL_TOOL_MAN_START,
            URL_TOOL_MAN_ENDING,
        ),
    );
}

#[test]
fn completions_are_current() {
    for mut command in [
        command::build(|flag| flag),
        url_tool::UrlToolFlags::command(),
    ] {
        let name = command.get_name().to_owned();
        for (shell, file) in [
            (Shell::Bash, format!("{name}.bash")),
            (Shell::Fish, format!("{name}.fish")),
            (Shell::Zsh, format!("_{name}")),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, &name, &mut script);
            keep_current(
                &format!("completions/{file}"),
                &String::from_utf8(script).unwrap(),
            );
        }
    }
}

#[test]
fn the_flag_reference_is_current() {
    let (introduction, _) = include_str!("../../docs/configuration.md")
        .split_once(START_OF_LISTS)
        .unwrap();
    let page = [
        introduction,
        START_OF_LISTS,
        &flag_lists(flags::Flags::command()),
    ]
    .concat();
    keep_current("docs/configuration.md", &page);
}
