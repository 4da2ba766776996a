//! The `url-tool` binary.

use crate::support::*;

const URL: &str = "http://golang.org/doc/gopher/frontpage.png";
const BASE64: &str =
    "/D23vHLFHsOhPOcvdxeoQyAJTpvM/aHR0cDovL2dvbGFuZy5vcmcvZG9jL2dvcGhlci9mcm9udHBhZ2UucG5n";

/// Its output, or else its complaint. The environment holds the key `test`.
fn url_tool(arguments: &[&str]) -> Result<String, String> {
    piped("", arguments)
}

fn piped(input: &str, arguments: &[&str]) -> Result<String, String> {
    let mut command = clean_command(env!("CARGO_BIN_EXE_url-tool"));
    run(
        command.args(arguments).env("GOCAMO_HMAC", "test"),
        input.as_bytes(),
    )
}

#[test]
fn encodes() {
    let hex = format!(
        "/0f6def1cb147b0e84f39cbddc5ea10c80253a6f3/{}\n",
        hex::encode(URL)
    );
    assert_eq!(url_tool(&["encode", URL]), Ok(hex));
    let prefixed = url_tool(&["enc", "-b", "base64", "-p", "https://img.test/camo/", URL]);
    assert_eq!(prefixed, Ok(format!("https://img.test/camo{BASE64}\n")));
    for arguments in [["-k", "other", "enc", URL], ["enc", "-k", "other", URL]] {
        assert_eq!(url_tool(&arguments), Ok(sign_with("other", URL) + "\n"));
    }
}

#[test]
fn decodes_behind_any_prefix() {
    for prefix in ["", "https://img.test", "https://img.test/a/camo"] {
        assert_eq!(
            url_tool(&["dec", &format!("{prefix}{BASE64}?v=1")]),
            Ok(format!("{URL}\n"))
        );
    }
}

#[test]
fn fails_with_a_reason() {
    for (arguments, reason) in [
        (&["-k", "other", "decode", BASE64][..], "signature is wrong"),
        (&["decode", "nonsense"], "signature is wrong"),
        (&["-k", "", "encode", URL], "no key"),
        (&["encode", ""], "URL is empty"),
        (&["encode", "--sha256", "-b", "base64", URL], "--base hex"),
        (
            &["encode", "--file-name=a", "-b", "query", URL],
            "--base hex",
        ),
    ] {
        assert!(
            url_tool(arguments).unwrap_err().contains(reason),
            "{arguments:?}"
        );
    }
}

#[test]
fn the_proxy_serves_every_shape_that_it_writes() {
    let camod = Camod::start(&["-k", "test"]);
    let origin = Origin::with_png();
    let url = origin.url("/a+b c.png?d=%2F&e");
    for (flags, digest_length, mark) in [
        (&["-b", "query"][..], 40, "?url=http%3A"),
        (&["--sha256"], 64, "/6874"),
        (&["--sha256", "-b", "query"], 64, "?url="),
        (&["--file-name", "my/cat.png"], 40, "/my%2Fcat.png"),
        (&["--file-name", "cat.png", "-b", "base64"], 27, "/cat.png"),
    ] {
        let path = url_tool(&[&["encode", &url], flags].concat()).unwrap();
        assert!(
            path[1..].find(['/', '?']) == Some(digest_length) && path.contains(mark),
            "{path}"
        );
        camod.request("GET", path.trim(), &[]).assert_png();
        assert_eq!(
            url_tool(&["decode", &format!("https://img.test/camo{path}")]),
            Ok(format!("{url}\n"))
        );
    }
}

#[test]
fn converts_standard_input_line_for_line() {
    let signed = piped(
        &format!("\u{feff}{URL}\r\n\n{URL}"),
        &["encode", "-b", "base64"],
    )
    .unwrap();
    assert_eq!(signed, format!("{BASE64}\n\n{BASE64}\n"));
    assert_eq!(
        piped(&signed, &["decode", "-"]),
        Ok(format!("{URL}\n\n{URL}\n"))
    );
    assert!(
        piped(&(signed + "/a/b"), &["decode"])
            .unwrap_err()
            .contains("line 4")
    );
}

#[test]
fn a_key_files_first_key_signs_and_all_verify() {
    let scratch = Scratch::new();
    let new = "new-0123456789abcdef";
    let old = "old-0123456789abcdef";
    let file = scratch.write("keys", format!("# since May\n{new}\n{old}\n"));
    assert_eq!(
        url_tool(&["--key-file", &file, "encode", URL]),
        Ok(sign_with(new, URL) + "\n")
    );
    assert_eq!(
        url_tool(&["decode", "--key-file", &file, &sign_with(old, URL)]),
        Ok(format!("{URL}\n"))
    );
}
