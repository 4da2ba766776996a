//! A `camod` process.

use std::fs::{self, File};
use std::net::TcpStream;
use std::process::{Child, Command};

use camod::{Key, Shape};

use super::{
    Certificate, Origin, Response, Scratch, TIMEOUT, clean_command, eventually, in_namespaces,
    send_signal,
};

pub const CAMOD: &str = env!("CARGO_BIN_EXE_camod");
pub const KEY: &str = "test-key";
/// Variables that leave the cache and its floor at their defaults.
pub const DEFAULTS: [(&str, &str); 2] = [("CAMOD_CACHE_SIZE", ""), ("CAMOD_CACHE_MIN_TTL", "")];

pub fn sign(url: &str) -> String {
    sign_with(KEY, url)
}

pub fn sign_with(key: &str, url: &str) -> String {
    Key::new(key).unwrap().sign(url, Shape::Hex)
}

pub struct Camod {
    process: Child,
    scratch: Scratch,
    names: Option<Scratch>,
    pub address: String,
}

impl Camod {
    /// Listens on a free port, and may dial 127.0.0.1 and 127.0.0.2 but no other loopback host.
    pub fn start(flags: &[&str]) -> Self {
        Self::start_with(flags, &[])
    }

    pub fn start_with(flags: &[&str], variables: &[(&str, &str)]) -> Self {
        Self::spawn(flags, variables).ready()
    }

    pub fn ready(mut self) -> Self {
        self.logged_after("Ready");
        self.address = self.logged_after("HTTP server on: tcp:");
        self
    }

    pub fn start_with_tls(certificate: &Certificate, flags: &[&str]) -> Self {
        Self::start(&[&certificate.flags(), flags].concat())
    }

    /// May dial all of loopback.
    pub fn with_open_files(limit: u32, flags: &[&str]) -> Self {
        let mut shell = clean_command("sh");
        shell
            .args([
                "-c",
                &format!(r#"ulimit -n {limit} && exec "$@""#),
                "sh",
                CAMOD,
            ])
            .args(flags);
        Self::launch(shell, &[("CAMOD_ALLOW_NETWORK", "127.0.0.0/8")]).ready()
    }

    /// Finds `img.test` and `ok.bad.test` at 127.0.0.1, `inside.test` at 127.0.0.3, and no other name.
    /// `None` if the machine forbids the namespace that this takes.
    pub fn spawn_with_names(flags: &[&str], variables: &[(&str, &str)]) -> Option<Self> {
        let names = Scratch::new();
        names.write(
            "hosts",
            "127.0.0.1 img.test ok.bad.test\n127.0.0.3 inside.test\n",
        );
        names.write("resolv.conf", "nameserver 127.0.0.99\n");
        let script = r#"mount --bind "$0/hosts" /etc/hosts &&
            mount --bind "$0/resolv.conf" /etc/resolv.conf && exec "$@""#;
        let mut shell = in_namespaces(&["--mount"])?;
        shell
            .args(["sh", "-c", script, &names.path(""), CAMOD])
            .args(flags);
        let mut camod = Self::launch(shell, variables);
        camod.names = Some(names);
        Some(camod)
    }

    pub fn start_with_names(flags: &[&str], variables: &[(&str, &str)]) -> Option<Self> {
        Self::spawn_with_names(flags, variables).map(Self::ready)
    }

    /// What a `camod` that will not start prints.
    #[track_caller]
    pub fn refusal_to_start(flags: &[&str], variables: &[(&str, &str)]) -> String {
        let mut camod = Self::spawn(flags, variables);
        let code = camod.exit_code();
        let log = camod.log();
        assert!(matches!(code, Some(1 | 2)), "exit code {code:?}: {log}");
        assert_eq!(
            log.lines()
                .filter(|line| line.starts_with("error: "))
                .count(),
            1,
            "{log}"
        );
        log
    }

    pub fn spawn(flags: &[&str], variables: &[(&str, &str)]) -> Self {
        let mut command = clean_command(CAMOD);
        command.args(flags);
        Self::launch(command, variables)
    }

    pub fn launch(mut command: Command, variables: &[(&str, &str)]) -> Self {
        let scratch = Scratch::new();
        let process = command
            .env("GOCAMO_HMAC", KEY)
            .env("GOCAMO_LISTEN", "127.0.0.1:0")
            .env("CAMOD_ALLOW_NETWORK", "127.0.0.1,127.0.0.2/32")
            // Most tests ask for one URL again and again. `DEFAULTS` undoes these two.
            .env("CAMOD_CACHE_SIZE", "0")
            .env("CAMOD_CACHE_MIN_TTL", "0")
            .envs(variables.iter().copied())
            .stderr(File::create(scratch.path("log")).unwrap())
            .spawn()
            .unwrap();
        Self {
            process,
            scratch,
            names: None,
            address: String::new(),
        }
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.scratch.path("log")).unwrap()
    }

    /// Waits for a log line with `marker`, and gives the rest of that field.
    #[track_caller]
    pub fn logged_after(&self, marker: &str) -> String {
        let mut found = None;
        eventually(&format!("a log line with {marker}"), || {
            let log = self.log();
            assert!(
                !log.lines().any(|line| line.starts_with("error: ")),
                "{log}"
            );
            let rest = log
                .split_once(marker)
                .and_then(|(_, rest)| rest.split_once('\n'));
            found = rest.map(|(line, _)| line.split('"').next().unwrap().to_owned());
            found.is_some()
        });
        found.unwrap()
    }

    #[track_caller]
    pub fn assert_metrics(&self, lines: &[&str]) {
        let scrape = || self.request("GET", "/metrics", &[]).text();
        for wanted in lines {
            eventually(wanted, || scrape().lines().any(|line| line == *wanted));
        }
    }

    /// A series, by its name and any labels.
    #[track_caller]
    pub fn metric(&self, name: &str) -> u64 {
        let page = self.request("GET", "/metrics", &[]).text();
        let value = page
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        value.unwrap().parse().unwrap()
    }

    pub fn id(&self) -> i32 {
        self.process.id().try_into().unwrap()
    }

    /// Waits until `--max-requests` lets a fetch through.
    #[track_caller]
    pub fn wait_for_a_slot(&self) {
        let origin = Origin::with_png();
        eventually("a free slot", || self.get(&origin.url("/")).status == 200);
    }

    pub fn signal(&self, name: &str) {
        send_signal(&self.process, name);
    }

    /// Sends SIGHUP, and waits until `marker` has been logged once more.
    #[track_caller]
    pub fn reload(&self, marker: &str) {
        let before = self.log().matches(marker).count();
        self.signal("HUP");
        eventually(marker, || self.log().matches(marker).count() > before);
    }

    /// Waits until the access log has so many lines, and gives them.
    #[track_caller]
    pub fn requests_logged(&self, count: usize) -> Vec<String> {
        let lines = || {
            let log = self.log();
            log.lines()
                .filter(|line| line.contains("\"request\""))
                .map(String::from)
                .collect::<Vec<_>>()
        };
        eventually("the access log", || lines().len() >= count);
        lines()
    }

    /// Sends SIGTERM, and waits until the listeners have closed.
    pub fn stop_listening(&self) {
        self.signal("TERM");
        eventually("the listener closes", || {
            TcpStream::connect(&self.address).is_err()
        });
    }

    pub fn https_url(&self, path: &str) -> String {
        format!("https://{}{path}", self.logged_after("TLS server on: tcp:"))
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        eventually("the exit", || self.process.try_wait().unwrap().is_some());
        self.process.wait().unwrap().code()
    }

    pub fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream
    }

    pub fn request(&self, method: &str, path: &str, headers: &[&str]) -> Response {
        Response::request(self.connect(), method, path, headers)
    }

    /// Signs `url` and asks for it.
    pub fn get(&self, url: &str) -> Response {
        self.get_with(url, &[])
    }

    pub fn get_with(&self, url: &str, headers: &[&str]) -> Response {
        self.request("GET", &sign(url), headers)
    }
}

impl Drop for Camod {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        if std::thread::panicking() {
            eprintln!("camod's log:\n{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
