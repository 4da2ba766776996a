//! The `url-tool` binary.

use crate::support::*;

const URL: &str = "http://golang.org/doc/gopher/frontpage.png";
const BASE64: &str =
    "/D23vHLFHsOhPOcvdxeoQyAJTpvM/aHR0cDovL2dvbGFuZy5vcmcvZG9jL2dvcGhlci9mcm9udHBhZ2UucG5n";

/// Its output, or else its complaint. The environment holds the key `test`.
fn url_tool(arguments: &[&str]) -> Result<String, String> {
    let mut command = clean_command(env!("CARGO_BIN_EXE_url-tool"));
    let output = command
        .args(arguments)
        .env("GOCAMO_HMAC", "test")
        .output()
        .unwrap();
    match output.status.success() {
        true => Ok(String::from_utf8(output.stdout).unwrap()),
        false => Err(String::from_utf8(output.stderr).unwrap()),
    }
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
    ] {
        assert!(
            url_tool(arguments).unwrap_err().contains(reason),
            "{arguments:?}"
        );
    }
}
