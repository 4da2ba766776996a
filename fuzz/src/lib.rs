//! What the targets for the rule formats share.

use camod::internals::Rules;
use url::Url;

const ORDINARY_URL: &str = "http://a.example.com/a/b%2F..//%C3%BC.png?SESSION=1&x";

/// The two parts of an input: a file, and perhaps a form feed and something to judge after it.
pub fn split(input: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = input.splitn(2, |&byte| byte == b'\x0c');
    (
        parts.next().unwrap_or_default(),
        parts.next().unwrap_or_default(),
    )
}

pub fn assert_printable(complaints: &str) {
    assert!(!complaints.contains(|character: char| character.is_control() && character != '\n'));
}

/// Reads the file under each of `prefixes`, and judges URLs by it. True if it refuses any.
pub fn rules(input: &[u8], prefixes: &[&str]) -> bool {
    let (file, typed) = split(input);
    let (rules, complaints) = Rules::parse(file, prefixes);
    assert_printable(&complaints);
    let Some(rules) = rules else {
        assert!(!complaints.is_empty());
        return false;
    };
    let mut refuses = false;
    for url in [ORDINARY_URL, &String::from_utf8_lossy(typed)]
        .into_iter()
        .flat_map(Url::parse)
    {
        if let Some(rewritten) = rules.rewrite(&url) {
            assert!(Url::parse(&rewritten).is_ok());
        }
        // Neither a fragment nor a dot after the host may change a verdict.
        let mut respelled = url.clone();
        respelled.set_fragment(Some("x"));
        if let Some(name) = url
            .domain()
            .filter(|name| url.is_special() && !name.ends_with('.'))
        {
            let _ = respelled.set_host(Some(&format!("{name}.")));
        }
        assert_eq!(rules.accept(&url), rules.accept(&respelled), "{url}");
        refuses |= !rules.accept(&url);
    }
    refuses
}
