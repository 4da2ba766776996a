//! The manual's links, and its examples as they are written. tests/deploy follows the how-tos.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Command;

use regex::{Captures, Regex};

use crate::support::*;

/// The script with a loopback host of this process's own and free ports, so that two checkouts
/// can be tested at once.
fn with_own_addresses(script: &str) -> String {
    let [_, a, b, c] = std::process::id().to_be_bytes();
    let host = Ipv4Addr::new(127, 128 | a, b, c);
    let listeners = [(); 2].map(|()| TcpListener::bind((host, 0)).unwrap());
    let [origin, proxy] = listeners.map(|listener| listener.local_addr().unwrap().port());
    let addresses = Regex::new(r"127\.0\.0\.1|\b\d{5}\b").unwrap();
    let own = addresses.replace_all(script, |found: &Captures| match &found[0] {
        "127.0.0.1" => host.to_string(),
        "18000" => origin.to_string(),
        "18080" => proxy.to_string(),
        other => panic!("the script has a new port: {other}"),
    });
    own.into()
}

#[test]
fn a_skipped_test_says_so_although_it_passes() {
    let this_program = std::env::current_exe().unwrap();
    let name = "manual::the_walk_through_serves_its_image";
    let mut command = clean_command(this_program.to_str().unwrap());
    let output = command
        .env("PATH", "/nowhere")
        .args(["--exact", name])
        .output()
        .unwrap();
    assert!(output.status.success());
    assert_eq!(
        String::from_utf8_lossy(&output.stderr).trim(),
        format!("SKIPPED {name}: python3 is not installed")
    );
}

/// A shell in the checkout, which finds the binaries as if they were installed.
fn shell(script: &str) -> Command {
    let binaries = Path::new(CAMOD).parent().unwrap().display();
    let mut shell = clean_command("sh");
    shell
        .args(["-c", &format!("PATH='{binaries}':$PATH; {script}")])
        .current_dir(env!("CARGO_MANIFEST_DIR"));
    shell
}

#[test]
fn the_fetch_example_prints_what_it_shows() {
    if !installed(&["python3", "curl"]) {
        return;
    }
    let transcript = &code_blocks("docs/monitoring.md", "console")[0];
    let transcript = with_own_addresses(transcript);
    let parts: Vec<_> = transcript.splitn(3, '\n').collect();
    let [origin, fetch, wanted] = parts[..] else {
        panic!("{transcript}");
    };
    let origin = origin.strip_prefix("$ ").unwrap();
    let fetch = fetch.strip_prefix("$ ").unwrap();
    let url = fetch.rsplit(' ').next().unwrap();
    let wait = format!("curl -s -o /dev/null --retry 15 --retry-delay 1 --retry-all-errors {url}");
    let script = format!("{{ {origin} }} >/dev/null; {wait}; {fetch}; kill $!");
    let printed = run(&mut shell(&script), b"");
    let times = Regex::new(r" *[\d.]+ ms").unwrap();
    assert_eq!(
        times.replace_all(&printed.unwrap(), ""),
        times.replace_all(wanted, "")
    );
}

#[test]
fn the_walk_through_serves_its_image() {
    if !installed(&["python3", "curl"]) {
        return;
    }
    let scratch = Scratch::new();
    let blocks = code_blocks("docs/deployment.md", "sh");
    let script = blocks
        .iter()
        .find(|block| block.contains("http.server"))
        .unwrap();
    // camod would remember a failure to reach an origin that starts late.
    let late = r#"python3() { sleep 1; exec env python3 "$@"; };"#;
    let mut shell = shell(&format!("{late} {}", with_own_addresses(script)));
    let output = shell.env("TMPDIR", scratch.path("")).output().unwrap();

    let printed = String::from_utf8_lossy(&output.stdout);
    let log = String::from_utf8_lossy(&output.stderr);
    for wanted in [
        "200 OK",
        "Server: camod",
        "Content-Type: image/svg+xml",
        "<circle",
    ] {
        assert!(printed.contains(wanted), "{printed}{log}");
    }
    assert!(
        log.contains("is reused for 60s; --cache-min-ttl 0"),
        "{log}"
    );
}

#[test]
fn each_signing_snippet_agrees_with_the_proxy() {
    let wanted = format!(
        "https://img.example.com{}\n",
        sign("http://example.org/büro.png")
    );
    for (language, interpreter) in [
        ("python", "python3"),
        ("javascript", "node"),
        ("ruby", "ruby"),
    ] {
        if installed(&[interpreter]) {
            let snippet = &code_blocks("docs/signing.md", language)[0];
            let printed = run(
                clean_command(interpreter)
                    .arg("-")
                    .env("LANG", "C.UTF-8")
                    .env("CAMOD_KEY", KEY),
                snippet.as_bytes(),
            );
            assert_eq!(printed.as_ref(), Ok(&wanted), "{language}");
        }
    }
}

#[test]
fn the_check_examples_print_what_they_show() {
    let transcript = &code_blocks("docs/rules.md", "console")[0];
    for example in transcript
        .strip_prefix("$ camod ")
        .unwrap()
        .split("$ camod ")
    {
        let (words, wanted) = example.split_once('\n').unwrap();
        let mut command = clean_command(CAMOD);
        command
            .args(words.replace('\'', "").split(' '))
            .current_dir(env!("CARGO_MANIFEST_DIR"));
        assert_eq!(
            String::from_utf8(command.output().unwrap().stdout).unwrap(),
            wanted
        );
    }
}

/// Every page of the manual.
fn pages() -> Vec<PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let folders = ["", "docs", "docs/how-to", "docs/contributors"];
    let files = folders.map(|folder| fs::read_dir(root.join(folder)).unwrap());
    let paths = files.into_iter().flatten().map(|file| file.unwrap().path());
    paths
        .filter(|path| path.extension().is_some_and(|ending| ending == "md"))
        .collect()
}

#[test]
fn the_readme_links_to_every_page() {
    let readme = include_str!("../../README.md");
    for page in pages() {
        let name = page.strip_prefix(env!("CARGO_MANIFEST_DIR")).unwrap();
        let link = format!("({})", name.display());
        assert!(link == "(README.md)" || readme.contains(&link), "{link}");
    }
}

#[test]
fn each_page_that_code_a_man_page_or_an_example_names_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let folders = ["src", "man", "deploy", "examples", "packaging", "rulesets"];
    let text = folders.map(|folder| sources(&root.join(folder))).concat();
    let name = Regex::new(r"docs/[\w/-]+\.md").unwrap();
    assert!(name.is_match(&text));
    for found in name.find_iter(&text) {
        assert!(root.join(found.as_str()).is_file(), "{}", found.as_str());
    }
}

#[test]
fn each_link_in_the_manual_leads_to_a_file_and_a_heading() {
    let link = Regex::new(r"\]\(([^):#]*)(?:#([^)]+))?\)").unwrap();
    let punctuation = Regex::new(r"[^\w -]").unwrap();
    for page in pages() {
        for found in link.captures_iter(&sources(&page)) {
            let target = match &found[1] {
                "" => page.clone(),
                name => page.with_file_name(name),
            };
            let has_heading = |anchor: &str| {
                sources(&target).lines().any(|line| {
                    let words = punctuation.replace_all(line, "").to_lowercase();
                    line.starts_with('#') && words.trim().replace(' ', "-") == anchor
                })
            };
            let anchor = found.get(2).map(|anchor| anchor.as_str());
            assert!(
                target.exists() && anchor.is_none_or(has_heading),
                "{}: {}",
                page.display(),
                &found[0]
            );
        }
    }
}

#[test]
fn each_test_that_the_audit_guide_names_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let code = sources(&root.join("src")) + &sources(&root.join("tests"));
    let page = fs::read_to_string(root.join("docs/contributors/audit.md")).unwrap();
    let cells = page.lines().filter_map(|row| row.rsplit('|').nth(1));
    let names: Vec<_> = cells
        .flat_map(|cell| cell.split('`').skip(1).step_by(2))
        .collect();
    assert!(names.len() > 50);
    for name in names {
        assert!(code.contains(&format!(" {name}(")), "{name}");
    }
}

#[test]
fn help_leads_with_five_flags_and_shows_a_command_only_its_own() {
    let help = |words: &[&str]| run(clean_command(CAMOD).args(words).arg("--help"), b"").unwrap();
    assert!(help(&["--no-fk=false"]).contains("--filter-ruleset"));
    let page = help(&[]);
    let first_group = page
        .split("\n\n")
        .find(|group| group.contains(" --"))
        .unwrap();
    let flags = first_group
        .split_whitespace()
        .filter(|word| word.starts_with("--"));
    assert_eq!(
        flags.collect::<Vec<_>>(),
        [
            "--key",
            "--key-file",
            "--listen",
            "--filter-ruleset",
            "--max-size"
        ]
    );
    for (command, shown, hidden) in [
        ("check", "--allow-network", "--listen"),
        ("fetch", "--max-redirects", "--listen"),
        ("healthcheck", "--listen", "--allow-network"),
        ("robots", "--help", "--listen"),
    ] {
        let page = help(&[command]);
        assert!(page.contains(shown) && !page.contains(hidden), "{page}");
    }
}

#[test]
fn short_help_fits_one_screen_and_names_every_command_and_only_real_flags() {
    let help = |words: &[&str]| run(clean_command(CAMOD).args(words), b"").unwrap();
    let short = help(&["-h"]);
    assert!(short.lines().count() < 24, "{short}");
    assert!(short.lines().all(|line| line.len() <= 80), "{short}");
    assert_eq!(help(&["--no-fk=false", "-h"]), short);
    assert!(help(&["fetch", "-h"]).contains("--output"));

    let whole = help(&["--help"]);
    assert_eq!(help(&["help"]), whole);
    for flag in short
        .split([' ', '`'])
        .filter(|word| word.starts_with("--"))
    {
        assert!(whole.contains(&format!("{flag} ")), "{flag}");
    }
    let commands = Regex::new(r"(?m)^  ([a-z]+) ").unwrap();
    for command in commands.captures_iter(&whole) {
        assert!(&command[1] == "help" || short.contains(&command[0]));
    }
}
