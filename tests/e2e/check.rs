//! `camod check`.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use crate::support::*;

/// Runs in a folder with one file of each format.
struct Check(Scratch);

impl Check {
    fn new() -> Self {
        let scratch = Scratch::new();
        scratch.write("camo", "# ours\ndeny|s|a.test||\n");
        scratch.write(
            "nutch",
            "Host b.test\n  DenyPath ^/x # why\n  DenyPath ^/y\n",
        );
        scratch.write(
            "capek",
            "valid .*\nreplace S=[^&]*& <EMPTY>\nreplace old\\.test 127.0.0.3\n",
        );
        scratch.write("list", "c.test\nd..test\n");
        Self(scratch)
    }

    fn command(&self, words: &str) -> Command {
        let mut command = clean_command(CAMOD);
        command.args(words.split(' ')).current_dir(self.0.path(""));
        command
    }

    /// The status, the output and the complaints.
    fn feed(&self, mut command: Command, input: &[u8]) -> (i32, String, String) {
        let input = File::open(self.0.write("input", input)).unwrap();
        let output = command.stdin(input).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        (
            output.status.code().unwrap(),
            text(output.stdout),
            text(output.stderr),
        )
    }

    fn run(&self, words: &str) -> (i32, String, String) {
        self.feed(self.command(words), b"")
    }
}

#[test]
fn with_no_urls_it_lists_the_files() {
    let (status, printed, complaints) =
        Check::new().run("check --filter-ruleset camo --filter-ruleset nutch capek list");
    let wanted = "camo: camo, 1 rule\nnutch: nutch, 2 rules\ncapek: capek, 3 rules\nlist: blocklist, 1 rule\n";
    assert_eq!((status, &*printed), (0, wanted));
    assert!(complaints.starts_with("warning: skipped 1 line") && complaints.contains("list:2:1"));
}

#[test]
fn it_tells_what_a_list_leaves_out() {
    let check = Check::new();
    check.0.write("names", "c.test\n");
    check
        .0
        .write("filters", "||e.test^\n||f.test^$script\nf.test##.ad\n");
    let (status, _, notes) = check.run("check --filter-ruleset names filters domains:names");
    let wanted = "note: names: bare names that cover no subdomain, as they would with the prefix `domains:`: 1\n\
                  note: filters: lines that cannot apply to an image: 2\n";
    assert_eq!((status, &*notes), (0, wanted));

    let (status, printed, _) = check.run("check --explain --filter-ruleset names http://x.c.test/");
    assert!(
        status == 0 && printed.contains("names:1 names c.test alone"),
        "{printed}"
    );
    assert_eq!(
        check
            .run("check --filter-ruleset domains:names http://x.c.test/")
            .0,
        1
    );
    let (status, printed, _) =
        check.run("check --explain --filter-ruleset filters except:filters http://e.test/");
    assert!(
        status == 0 && printed.contains("allowed by the rule at filters:1"),
        "{printed}"
    );
}

#[test]
fn the_variable_names_several_files_unless_it_is_the_name_of_one() {
    let check = Check::new();
    check.0.write("a,b", "deny||a.test");
    check.0.write(" c ", "deny||a.test");
    for (value, wanted) in [
        ("camo,nutch", &["camo", "nutch"][..]),
        ("camo, except:list", &["camo", "list"]),
        ("camo,nutch\n", &["camo", "nutch"]),
        ("a,b\n", &["a,b"]),
        ("a,b", &["a,b"]),
        ("camo:a,b", &["a,b"]),
        (" c ", &[" c "]),
        ("camo\na,b\n", &["camo", "a,b"]),
    ] {
        let listed = run(
            check.command("check").env("CAMOD_FILTER_RULESET", value),
            b"",
        )
        .unwrap();
        let names = listed.lines().map(|line| line.split(':').next().unwrap());
        assert_eq!(names.collect::<Vec<_>>(), wanted);
    }
}

#[test]
fn it_prints_each_url_and_what_becomes_of_it() {
    let check = Check::new();
    let accepted =
        check.run("check --filter-ruleset capek HTTP://E.test:80/?S=1&x ftp://localhost/ü");
    let wanted =
        "HTTP://E.test:80/?S=1&x HTTP://E.test:80/?x\nftp://localhost/ü ftp://localhost/ü\n";
    assert_eq!(accepted, (0, wanted.into(), String::new()));

    let input = b"\xef\xbb\xbfhttp://x.a.test/\r\n\r\n nonsense \rhttp://e.test/\x1b[2J\xe9";
    let (status, printed, _) = check.feed(check.command("check --filter-ruleset camo"), input);
    let wanted = "http://x.a.test/ null\nnonsense null\nhttp://e.test/\\u{1b}[2J%E9 http://e.test/\\u{1b}[2J%E9\n";
    assert_eq!((status, &*printed), (1, wanted));
}

#[test]
fn it_explains() {
    let check = Check::new();
    let explain = |rest| {
        let printed = check
            .run(&format!("check --explain --filter-ruleset {rest}"))
            .1;
        printed.trim_end().split_once("  # ").unwrap().1.to_owned()
    };
    for (rest, wanted) in [
        (
            "camo http://a.test",
            "denied by the rule at camo:2: deny|s|a.test||",
        ),
        (
            "nutch http://b.test/x",
            "denied by the rule at nutch:2: DenyPath ^/x # why",
        ),
        ("camo e.test", "not a URL: relative URL without a base"),
        (
            "camo ftp://e.test/",
            "no rule matches ; the proxy would refuse it: the URL is neither http nor https",
        ),
        (
            "camo http://u@e.test/",
            "no rule matches ; the proxy would refuse it: the URL holds credentials",
        ),
        (
            "camo http://127.0.0.3/ --allow-network 127.0.0.3",
            "no rule matches",
        ),
        (
            "capek http://old.test/",
            "rewritten by the rule at capek:3: replace old\\.test 127.0.0.3 ; allowed by the rule at capek:1: valid .* ; \
             the proxy would refuse it: the address 127.0.0.3 may not be dialled",
        ),
    ] {
        assert_eq!(explain(rest), wanted);
    }
}

#[test]
fn a_bad_ruleset_is_status_2_with_every_error() {
    let check = Check::new();
    check.0.write("bad", "denny||a.test\n");
    File::create(check.0.path("huge"))
        .unwrap()
        .set_len(2 << 30)
        .unwrap();
    let (status, printed, complaints) =
        check.run("check --filter-ruleset missing bad huge nutch:camo http://e.test/");
    assert_eq!((status, &*printed), (2, ""));
    for wanted in [
        "No such file",
        "bad:1:1",
        "did you mean `deny`?",
        "more than 1 GiB",
        "camo:2:1",
    ] {
        assert!(complaints.contains(wanted), "{complaints}");
    }
    assert_eq!(check.run("check http://e.test/").0, 2);
    assert_eq!(check.run("check --filter-ruleset camo nutch:missing").0, 2);
}

#[test]
fn urls_need_a_ruleset_even_beside_robot_rules() {
    let check = Check::new();
    check.0.write("robots", "disallow agent *\n");
    let piped = check.command("check --robot-rules robots");
    for (status, printed, complaints) in [
        check.feed(piped, b"http://e.test/\n"),
        check.run("check --robot-rules robots http://e.test/"),
    ] {
        assert_eq!((status, &*printed), (2, ""));
        assert!(complaints.contains("--filter-ruleset"), "{complaints}");
    }
}

#[test]
fn rules_come_from_variables_and_then_flags() {
    let check = Check::new();
    check.0.write("nutch:list", "deny||a.test");
    let listed = |words| {
        let mut command = check.command(words);
        run(command.env("GOCAMO_FILTER_RULESET", "camo"), b"").unwrap()
    };
    assert_eq!(listed("check"), "camo: camo, 1 rule\n");
    assert_eq!(
        listed("check --filter-ruleset nutch:list"),
        "camo: camo, 1 rule\nnutch:list: camo, 1 rule\n"
    );
    assert_eq!(
        listed("--filter-ruleset blocklist:list check --filter-ruleset nutch")
            .lines()
            .count(),
        3
    );
}

#[test]
fn it_judges_each_line_of_a_pipe_as_it_comes() {
    let check = Check::new();
    let mut command = check.command("check --filter-ruleset camo");
    let mut process = Daemon(
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let mut responses = BufReader::new(process.0.stdout.take().unwrap()).lines();
    for url in ["http://a.test/1", "http://a.test/2"] {
        let line = format!("{url}\n");
        process
            .0
            .stdin
            .as_ref()
            .unwrap()
            .write_all(line.as_bytes())
            .unwrap();
        assert_eq!(responses.next().unwrap().unwrap(), format!("{url} null"));
    }
}
