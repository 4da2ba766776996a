//! Exports of spreadsheets, and Mastodon's.

use super::*;

#[test]
fn the_column_is_found_by_its_name() {
    for table in [
        "Domain,Reason\na.test,spam\n,\n",
        "Reason;HOST;Date\r\n\"spam; b.test\";a.test;01.02.2026\r\n;;\r\n",
        ";Hostname;Reason\n;a.test;spam",
        "Note\tDomain\n\ta.test\nspam\t",
        "Blocked images,,\n\nsep=,\n\"Id\",\"URL\"\n1,\"http://a.test/\"",
        ";Host\n;a.test",
        "Domains,,\nS.No,Domain\n1,a.test",
        "Hosts\n=====\n0.0.0.0 a.test",
        "#,Domain\n1,a.test",
        "# hosts,domains,urls\na.test",
        "Domain\tReason\n0.0.0.0\ta.test",
        "\"Domains\"\n\"a.test\"",
        "Domain,Reason\n# b.test,\"retired\na.test,\"5\"\" disks,\nb.test,x\n\"",
        "# id,url,status\n\"1\",\"http://a.test\",\"online\"",
    ] {
        assert_example(table, "a.test", "b.test x.a.test");
    }
    let urls = "URL,Reason\n\"http://a.test/w_1,h_2/a.png\",spam\n192.0.2.0/24,spam";
    assert_example(urls, "a.test/w_1,h_2/a.png 192.0.2.7", "a.test/w_1");
    let (rules, _) = load_prefixed(&[("domains:", "Domain,Reason\na.test,spam")]).unwrap();
    assert_judges(&rules, "x.a.test", "b.test");
}

#[test]
fn a_line_with_no_delimiter_means_what_it_does_in_any_file() {
    let table = "Reason,Domain\nspam,a.test\ndeny|s|b.test||\nhttp://c.test/1\nd.test";
    assert_example(table, "a.test x.b.test c.test/1 d.test", "c.test/2");
    assert_example(
        "URL,Reason\nhttp://a.test/w_1,h_2/a.png",
        "a.test/w_1,h_2/a.png",
        "a.test",
    );
}

#[test]
fn a_row_that_may_not_do_what_it_says_is_an_error() {
    assert_mistakes(
        "Reason,URL\nspam,a.test",
        &[
            ("b.test,", "not in the column"),
            ("b.test,spam", "no dot"),
            ("Allow,b.test", "`except:`"),
            ("#12,b.test", "a comment or a row"),
            ("spam,b.test c.test", "blocklist:FILE"),
            ("spam,http://b.test/w_1,h_2/a.png", "more cells"),
            ("spam,\"b.test", "never closed"),
        ],
    );
    assert!(errors("Domain,URL\na.test,http://a.test/1").contains(":1: two columns"));
    assert!(errors("Domain,Reason\na.test,\"spam\nb.test,\"ads\"").contains("never closed"));
    let swallowing = format!(
        "Domain,Reason\na.test,\"spam\n{}c.test,x\"",
        "b.test,x\n".repeat(200)
    );
    assert!(errors(swallowing).contains(":2: a quoted cell is never closed"));
}

#[test]
fn mastodon_refuses_what_is_suspended_or_has_its_media_rejected() {
    let rows = "a.test,suspend,false,false,\"spam, and \"\"worse\"\"\ndeny|s|d.test||\nd.test\",false
                b.test,silence,true,false,,false\nc.test,silence,false,true,,false\nd.test,noop,false,false,,false
                *.te*t,suspend,false,false,,false";
    let header = "#domain,#severity,#reject_media,#reject_reports,#public_comment,#obfuscate";
    for list in [
        format!("{header}\n{rows}"),
        format!("{}\n{rows}", header.replace('#', "")),
        format!("{header}\n{rows}").replace(',', ";"),
        "\"severity\",\"domain\"\n\"suspend\",\"a.test\"\n,b.test\nsilence,c.test".into(),
        "#Domain,#Severity,#Reject Media\na.test\nb.test,noop,TRUE".into(),
        "a.test,suspend\n||b.test^$image,3p\ne.test # spam, ads".into(),
        "a.test,suspend\nb.test,noop,true\nc.test,silence,false".into(),
    ] {
        assert_example(
            &list,
            "a.test media.a.test b.test x.b.test",
            "c.test d.test",
        );
    }
    assert_mistakes(header, &[("b.test,slience,false", "no such severity")]);
    for good in [header, "a.test,suspend"] {
        assert_mistakes(good, &[("b.test,silence,WAHR", "neither true nor false")]);
    }
}
