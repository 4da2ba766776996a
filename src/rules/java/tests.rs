//! The translation of Java's patterns. Each expected match is what OpenJDK 17 gives.

use super::*;

#[test]
fn java_meanings_are_kept() {
    for (pattern, found, not_found) in [
        (r"^/a\.b$", "/a.b", "/axb /a.bc x/a.b"),
        (r".*\.gif$", "a.gif", "a.gif.x"),
        (r"^\w\d$", "a1 _2", "ü1 a٣"),
        (r"\Q.*\E+$", ".* .**", "a ."),
        (r"\Qa\b", r"a\b", "a"),
        (r"\<a\>", "<a>", "a"),
        (r"^[[:alpha:]]$", ": h", "b"),
        (r"^[a~~b]$", "~ a", "c"),
        (r"^[+--b]$", ", b", "a"),
        (r"^[]a]$", "] a", "["),
        (r"^[^a[b]]$", "c", "a b"),
        (r"^[a-f&&[^c]]$", "b", "c g"),
        (r"^[\w-.]+$", "a-b.c", "a,b"),
        (r"^\p{Alpha}\p{Punct}$", "a$", "ü$ a«"),
        (r"^\p{L}\P{IsLatin}$", "üλ", "üa"),
        (r"^\x41\u00fc\x{1F600}\0101\0777$", "Aü😀A?7", "A"),
        (r"^\h\H$", "\u{a0}a", "aa"),
        (r"(?i)^kü$", "Kü", "KÜ \u{212a}ü"),
        (r"(?iu)^ü$", "Ü", "u"),
        (r"^(a(?i)b|c)d$", "aBd Cd", "ABd cD"),
        (r"(?i)^[^a]$", "b", "A a"),
        (r"^(a)\11$", "aa1", "aa"),
        (r"(?i)^(?<x>a)\k<x>$", "aA", "ab"),
        (r"^a*+a|^(?>b|bc)d", "bd", "aaa bcd"),
        (
            r"(?<!/thumb)/x(?!\.svg)",
            "/a/x.png",
            "/thumb/x.png /a/x.svg",
        ),
        (r"\Aa{2,3}?}\Z", "aa}", "a} aaaa}"),
    ] {
        let compiled = Pattern::anywhere(pattern).unwrap();
        for (texts, wanted) in [(found, true), (not_found, false)] {
            for text in texts.split(' ') {
                assert_eq!(compiled.matches(text), Some(wanted), "{pattern} in {text}");
            }
        }
    }
}

#[test]
fn a_whole_match_covers_every_alternative() {
    let pattern = Pattern::whole("a|ab|(?i)c").unwrap();
    let verdicts = ["ab", "C", "abx", "xc"].map(|text| pattern.matches(text).unwrap());
    assert_eq!(verdicts, [true, true, false, false]);
}

#[test]
fn what_java_refuses_or_we_cannot_honour_is_an_error_at_its_spot() {
    for (pattern, span) in [
        ("*.png", "*"),
        ("a**", "*"),
        ("a{2}{3}", "{3}"),
        ("/{id}", "{"),
        ("a{,2}", "{,2}"),
        ("a{3,2}", "{3,2}"),
        ("a(?:b", "(?:"),
        ("a)", ")"),
        ("a[bc", "[bc"),
        ("[z-a]", "z-a"),
        (r"[a-\d]", r"a-\d"),
        ("[a&&]", "[a&&"),
        (r"a\", r"\"),
        (r"\y", r"\y"),
        (r"\Ka", r"\K"),
        (r"\Ga", r"\G"),
        (r"\xZ", r"\x"),
        (r"\ud83d", r"\ud83d"),
        (r"\p{InGreek}", r"\p{InGreek}"),
        (r"\p{javaLowerCase}", r"\p{javaLowerCase}"),
        (r"(a)\2", r"\2"),
        (r"\k<x>", r"\k<x"),
        ("(?P<x>a)", "(?P"),
        ("(?<x>a)(?<x>b)", "(?<x>"),
        ("(?U)a", "(?U"),
        ("(?x)a#b", "(?x"),
    ] {
        assert_eq!(
            Pattern::anywhere(pattern).err().unwrap().span,
            span,
            "{pattern}"
        );
    }
    for huge in [
        "(".repeat(9000) + &")".repeat(9000),
        "[".repeat(9000),
        "((a{999}){999}){999}".into(),
    ] {
        assert!(Pattern::anywhere(&huge).is_err());
    }
}

#[test]
fn only_what_needs_backtracking_can_run_out_of_it() {
    let text = "a".repeat(5000);
    let verdict = |pattern| Pattern::anywhere(pattern).unwrap().matches(&text);
    assert_eq!(verdict("(a|aa)+(a*)*b"), Some(false));
    assert_eq!(verdict(r"(a|aa)+\1b"), None);
    // Few steps, but each reads the rest of the text.
    assert_eq!(verdict("a*(?=.*b)(?=c)"), None);
    let needlessly_starred = Pattern::anywhere(r".*(?!.*\.png).*\.exe").unwrap();
    let past_the_prefilter = "a".repeat(1500) + ".EXE";
    assert_eq!(needlessly_starred.matches(&past_the_prefilter), Some(false));
    assert_eq!(verdict(r"^(?!.*\.png)a.*a$"), Some(true));
}

#[test]
fn replacing_works_as_in_java() {
    for (pattern, template, text, wanted) in [
        (r"\?&", r"\?", "a?&b?&", "a?b?"),
        ("(a)(x)?", "$1_$2$0$11", "ab", "a_aa1b"),
        ("(?<n>a)", r"\$${n}\\", "a", r"$a\"),
        ("a*", "-", "baaü", "-b--ü-"),
        ("^a", "", "aaa", "aa"),
    ] {
        let replaced = Replacement::new(pattern, template).unwrap().apply(text, 99);
        assert_eq!(replaced, Ok(Some(wanted.into())), "{pattern}");
    }
    assert_eq!(
        Replacement::new("(a)(b|)*", "$1$2").err().unwrap().span,
        "$2"
    );
    let doubling = Replacement::new("a", "aa").unwrap();
    assert_eq!(doubling.apply("b", 3), Ok(None));
    assert_eq!(doubling.apply("abb", 3), Err(ReplaceError::TooLong));
    for (template, span) in [
        ("x$2y", "$2"),
        ("${n}y", "${n}"),
        ("a$", "$"),
        (r"a\", r"\"),
    ] {
        assert_eq!(Replacement::new("(a)", template).err().unwrap().span, span);
    }
}
