//! Which settings a file gives to which host, and how it names its mistakes.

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
    let table = |domain, value| format!("[[site]]\ndomains = ['{domain}']\ntimeout = '{value}'\n");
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
