//! What holds for a file of any format.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::*;

fn gzip(content: &[u8]) -> Vec<u8> {
    let mut packer = GzEncoder::new(Vec::new(), Compression::fast());
    packer.write_all(content).unwrap();
    packer.finish().unwrap()
}

#[test]
fn the_format_is_told_from_the_first_rule() {
    for (content, wanted) in [
        ("deny||d.test\na.test", Format::Camo),
        ("a.test\ndeny||d.test", Format::Blocklist),
        ("# a|b\nHost a.test\nDenyPath (deny|allow|x)", Format::Nutch),
        ("robot-id bot\nvalid http://a/(x|y)", Format::Capek),
        ("valid .+", Format::Capek),
        ("Domain list\nvalid until 2030\na.test", Format::Blocklist),
        ("host.test\nloop.test\ndeny.test", Format::Blocklist),
        (
            "! Allow | Deny | Hosts | list\n||a.test^",
            Format::Blocklist,
        ),
        ("! nothing yet", Format::Blocklist),
    ] {
        assert_eq!(ruleset(content).files[0].format, wanted, "{content}");
    }
}

#[test]
fn a_slip_does_not_turn_a_file_into_a_block_list() {
    for (content, wanted) in [
        ("a.test\nb.test\ndenny|s|c.test||", "did you mean `deny`?"),
        ("a.test\nblock|s|c.test||", "`allow` or `deny`"),
        ("deny,s,a.test,,", "a rule looks like deny|s|"),
        ("Hots a.test\nDenyPth x", "did you mean `Host`?"),
        (
            "a.test\nb.test\nc.test\nHost d.test\nDenyPath x",
            "blocklist:",
        ),
        ("a.test\nb.test\nvalid .*", "blocklist:"),
        ("vaild .*", "did you mean `valid`?"),
    ] {
        assert!(errors(content).contains(wanted), "{}", errors(content));
    }
}

#[test]
fn files_as_people_save_them() {
    for text in [
        "# list\ndeny||bücher.test\ndeny| |a.test",
        "# list\nHost bücher.test\nDenyPath .*\nHost a.test\nDenyPath /",
        "# list\nvalid .*\ninvalid http://bücher.test/\ninvalid http://a.test/ last",
        "# list\n0.0.0.0 bücher.test\n||a.test^",
    ] {
        let marked = format!("\u{feff}{text}");
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(order).collect::<Vec<_>>()
        };
        let (first_half, second_half) = text.as_bytes().split_at(20);
        for content in [
            marked.clone().into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            text.replace('\n', "\r").into_bytes(),
            text.replace('\n', " \r\n\t").into_bytes(),
            text.replace('\n', "\u{a0}\n\u{feff}").into_bytes(),
            text.replace(' ', "\u{a0}").into_bytes(),
            [b"# caf\xe9\n", text.as_bytes()].concat(),
            gzip(&utf16(&marked, u16::to_le_bytes)),
            [gzip(first_half), gzip(second_half)].concat(),
        ] {
            assert_eq!(warnings(&content), [""; 0]);
            assert_judges(&ruleset(content), "bücher.test a.test", "b.test");
        }
    }
}

#[test]
fn a_file_that_cannot_be_understood_is_refused() {
    let packed = gzip(b"a.test\nb.test\n");
    for (content, wanted) in [
        (&b"deny||a||/caf\xe9"[..], "as UTF-8"),
        (b"Host a\nDenyPath caf\xe9", "as UTF-8"),
        (b"valid .*caf\xe9", "as UTF-8"),
        (b"caf\xe9.test", "as UTF-8"),
        (b"\xff\xfe\0\0a\0\0\0", "NUL"),
        (b"a\0.\0b\0", "as UTF-8"),
        (b"PK\x03\x04\x14\0", "unpack the file"),
        (&packed[..packed.len() - 3], "cut short"),
        (
            format!("\n#{}", "x".repeat(70_000)).as_bytes(),
            "line 2 is longer",
        ),
    ] {
        assert!(errors(content).contains(wanted), "{}", errors(content));
    }
    assert_eq!(
        warnings("# nothing yet\n"),
        ["rules.txt: the file holds no rules"]
    );
}

#[test]
fn a_gzip_bomb_is_refused() {
    let bomb = gzip(&[b'\n'; 1 << 20]).repeat(1025);
    assert_eq!(
        errors(bomb),
        "rules.txt: the file holds more than 1 GiB of text"
    );
}

#[test]
fn what_an_editor_slipped_in_is_an_error_unless_it_changes_nothing() {
    assert_mistakes("deny||b", &[("deny||a–b.test", "typographic")]);
    for file in [
        "deny||a||/x\u{200b}/*",
        "deny||a||/my\u{a0}file",
        "a.test\u{200e}",
    ] {
        assert!(errors(file).contains("invisible"), "{file}");
    }
    assert_example("a.test\u{200b}\ndeny||b||/x–y", "a.test b/x–y", "b/x-y");
}

#[test]
fn an_error_marks_its_spot() {
    let drawn = load("deny||a.test\n\ndeny|s|https://bücher.test:8443||\ndenny||b")
        .err()
        .unwrap();
    let wanted = "\
a host stands alone, with no scheme, port or path
 --> rules.txt:3:8
  |
3 | deny|s|https://bücher.test:8443||
  |        ^^^^^^^^^^^^^^^^^^^^^^^^
  |
  = help: write `bücher.test`

error: unknown keyword `denny`
 --> rules.txt:4:1
  |
4 | denny||b
  | ^^^^^
  |
  = help: did you mean `deny`?";
    assert_eq!(drawn.to_string(), wanted);
}

#[test]
fn errors_come_together_bounded_and_harmless() {
    let line = format!("no\x1b[2J{}|\n", "x".repeat(9000));
    let report = load(line.repeat(150)).err().unwrap();
    for text in [format!("{report}"), format!("{report:#}")] {
        assert!(text.contains("rules.txt:100:") && text.ends_with("and 50 more"));
        assert!(text.contains(r"no\u{1b}[2J") && !text.contains('\x1b'));
        assert!(text.len() < 100_000);
    }
}

#[test]
fn a_trial_refuses_nothing_and_tells_what_it_would_refuse_in_force() {
    let urls = ["a.test", "a.test/ok", "b.test", "c.test/x", "d.test"].map(url);
    for in_force in [
        ("", "deny||d.test||"),
        ("", "allow||a.test||\nallow||c.test||"),
        ("except:", "a.test/ok"),
    ] {
        for tried in [
            "a.test\n||c.test/x\n@@||c.test^",
            "deny||a.test||",
            "allow||b.test||",
            "valid .*\ninvalid .*x\nuser-agent x",
        ] {
            let load = |files: &[_]| load_prefixed(files).unwrap().0;
            let without = load(&[in_force]);
            let with = load(&[("", tried), in_force]);
            let on_trial = load(&[("report-only:", tried), in_force]);
            assert_eq!(
                (on_trial.rule_count(), on_trial.user_agent()),
                (without.rule_count(), None)
            );
            for url in &urls {
                let is_accepted = without.judge(url).is_ok();
                assert_eq!(on_trial.judge(url).is_ok(), is_accepted);
                let said = on_trial.explain_trial(url);
                assert!(
                    !is_accepted || said.is_some() == with.judge(url).is_err(),
                    "{url} {tried}"
                );
                assert!(said.is_none_or(|said| said.contains("rules.txt")));
            }
        }
    }
}

#[test]
fn only_an_empty_file_that_had_the_last_allow_rule_fails_a_reload() {
    const ALLOW: &str = "allow||a.test||";
    for (old, new, is_taken) in [
        ([ALLOW, "b.test"], ["", "b.test"], false),
        ([ALLOW, ALLOW], [" \n\n", "# none"], false),
        (
            ["valid http://a.test/.*", "valid .*"],
            ["", "valid .*"],
            false,
        ),
        ([ALLOW, ""], ["# none", ""], true),
        ([ALLOW, ALLOW], ["", ALLOW], true),
        ([ALLOW, "b.test"], [ALLOW, ""], true),
    ] {
        let [before, after] =
            [old, new].map(|files| load_all(&files.map(str::as_bytes)).unwrap().0);
        assert_eq!(
            before.check_successor(&after).is_ok(),
            is_taken,
            "{old:?} {new:?}"
        );
    }
}
