//! The README's walk-through, run as it is written.

use std::fs;
use std::os::unix::fs::symlink;

use crate::support::*;

#[test]
fn the_walk_through_serves_its_image() {
    if !installed(&["python3", "curl"]) {
        return;
    }
    let checkout = Scratch::new();
    fs::create_dir_all(checkout.path("target/release")).unwrap();
    symlink(
        env!("CARGO_BIN_EXE_camod"),
        checkout.path("target/release/camod"),
    )
    .unwrap();
    symlink(
        env!("CARGO_BIN_EXE_url-tool"),
        checkout.path("target/release/url-tool"),
    )
    .unwrap();

    let blocks = code_blocks("README.md", "sh");
    let script = blocks
        .iter()
        .find(|block| block.contains("http.server"))
        .unwrap();
    let mut shell = clean_command("sh");
    shell
        .args(["-c", script])
        .current_dir(checkout.path(""))
        .env("TMPDIR", checkout.path(""));
    let output = shell.output().unwrap();

    let printed = String::from_utf8_lossy(&output.stdout);
    for wanted in [
        "200 OK",
        "Server: camod",
        "Content-Type: image/svg+xml",
        "<circle",
    ] {
        assert!(
            printed.contains(wanted),
            "{printed}{}",
            String::from_utf8_lossy(&output.stderr)
        );
    }
}
