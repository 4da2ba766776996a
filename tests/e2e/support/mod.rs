//! A proxy, an origin and a client for the tests to play with.

mod camod;
mod certificate;
mod client;
mod http2;
mod nginx;
mod origin;
mod peer;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, thread};

pub use camod::*;
pub use certificate::*;
pub use client::*;
pub use http2::*;
pub use nginx::*;
pub use origin::*;
pub use peer::*;

/// Long enough for a busy machine. Only a failing test waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(20);
pub const PNG: &[u8] = b"\x89PNG\r\n\x1a\nand the rest of an image";
pub const BY_RULES: &str = "Rejected due to filter-ruleset";
pub const FETCH_ERROR: &str = "Error Fetching Resource";

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// The fenced blocks of one language in one of the project's pages.
pub fn code_blocks(page: &str, language: &str) -> Vec<String> {
    let text = fs::read_to_string(PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(page)).unwrap();
    let fenced = text.split("```").skip(1).step_by(2);
    fenced
        .filter_map(|block| block.strip_prefix(&format!("{language}\n")))
        .map(str::to_owned)
        .collect()
}

/// The text of a file, or of all files below a folder.
pub fn sources(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(folder) => folder
            .map(|entry| sources(&entry.unwrap().path()))
            .collect(),
        Err(_) => String::from_utf8_lossy(&fs::read(path).unwrap()).into(),
    }
}

pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        fs::write(self.path(name), content).unwrap();
        self.path(name)
    }
}

/// A file for `--sites` that gives these lines to one host.
pub fn site(host: &str, lines: &str) -> String {
    format!("[[site]]\ndomains = ['{host}']\n{lines}\n")
}
