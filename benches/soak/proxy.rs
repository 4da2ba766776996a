//! The `camod` under test, and what it holds.

use std::fs::{self, File};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::thread::sleep;
use std::time::{Duration, Instant};

use camod::{Key, Shape};
use procfs::process::Process;

use super::client::Client;
use super::{Outcome, require};

const KEY: &str = "soak";
const TIMEOUT: Duration = Duration::from_secs(90);

pub struct Proxy {
    process: Child,
    scratch: tempfile::TempDir,
    address: String,
    /// That of `--metrics-listen`.
    private_address: String,
    key: Key,
}

impl Proxy {
    /// It may dial loopback and nothing else, and refuses `/denied/`.
    pub fn start(open_files: Option<u32>, flags: &[&str]) -> Outcome<Self> {
        Self::trusting("", open_files, flags)
    }

    pub fn trusting(root: &str, open_files: Option<u32>, flags: &[&str]) -> Outcome<Self> {
        let scratch = tempfile::tempdir()?;
        fs::write(scratch.path().join("root"), root)?;
        let limit = open_files
            .map(|limit| format!("ulimit -n {limit} &&"))
            .unwrap_or_default();
        fs::write(scratch.path().join("rules"), rules(0))?;
        let process = Command::new("/bin/sh")
            .args(["-c", &format!(r#"{limit} exec "$@""#), "sh"])
            .arg(std::env::var_os("SOAK_BINARY").unwrap_or(env!("CARGO_BIN_EXE_camod").into()))
            .args([
                "--key",
                KEY,
                "--listen=127.0.0.1:0",
                "--allow-network=127.0.0.0/8",
                "--filter-ruleset=rules",
            ])
            .args(flags)
            .env_clear()
            .envs((!root.is_empty()).then_some(("SSL_CERT_FILE", "root")))
            .current_dir(&scratch)
            .stderr(File::create(scratch.path().join("log"))?)
            .spawn()?;
        let mut proxy = Self {
            process,
            scratch,
            address: String::new(),
            private_address: String::new(),
            key: Key::new(KEY)?,
        };
        proxy.wait_until("it is ready", || Ok(proxy.log()?.contains("Ready")))?;
        let log = proxy.log()?;
        let address = |name| {
            let (_, rest) = log.split_once(&format!("{name} server on: tcp:"))?;
            rest.split('"').next().map(String::from)
        };
        proxy.address = address("HTTP").ok_or("no listener")?;
        proxy.private_address = address("metrics").unwrap_or_default();
        Ok(proxy)
    }

    pub fn connect(&self) -> Outcome<TcpStream> {
        let stream = TcpStream::connect(&self.address)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        Ok(stream)
    }

    /// The name includes any labels.
    pub fn metric(&self, name: &str) -> Outcome<usize> {
        let page = self.ask_privately("GET /metrics HTTP/1.1\r\nHost: camod\r\n\r\n")?;
        let value = page
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        Ok(value.ok_or("no such metric")?.parse()?)
    }

    pub fn request(&self, url: &str) -> String {
        format!(
            "GET {} HTTP/1.1\r\nHost: camod\r\n\r\n",
            self.key.sign(url, Shape::Hex)
        )
    }

    pub fn purge(&self, url: &str) -> Outcome {
        self.ask_privately(&self.request(url).replacen("GET", "PURGE", 1))
            .map(drop)
    }

    /// Every tenth version is broken.
    pub fn replace_rules(&self, version: u64) -> Outcome {
        let content = if version % 10 == 9 {
            "denny||a.test".into()
        } else {
            rules(version)
        };
        fs::write(self.file("next"), content)?;
        fs::rename(self.file("next"), self.file("rules"))?;
        Command::new("/bin/sh")
            .args(["-c", &format!("kill -HUP {}", self.process.id())])
            .status()?;
        Ok(())
    }

    pub fn log(&self) -> Outcome<String> {
        let log = fs::read_to_string(self.file("log"))?;
        require(!log.contains("panicked"), || log.clone())?;
        Ok(log)
    }

    pub fn descriptors(&self) -> Outcome<usize> {
        Ok(self.inspect()?.fd_count()?)
    }

    /// Resident now, and at the peak.
    pub fn memory_mib(&self) -> Outcome<[f64; 2]> {
        let status = self.inspect()?.status()?;
        let (now, peak) = status.vmrss.zip(status.vmhwm).ok_or("camod has died")?;
        Ok([now, peak].map(|kib| kib as f64 / 1024.0))
    }

    pub fn wait_until(&self, what: &str, holds: impl Fn() -> Outcome<bool>) -> Outcome {
        let deadline = Instant::now() + TIMEOUT;
        while !holds()? {
            require(Instant::now() < deadline, || {
                format!("never happened: {what}")
            })?;
            sleep(Duration::from_millis(50));
        }
        Ok(())
    }

    fn ask_privately(&self, request: &str) -> Outcome<String> {
        let stream = TcpStream::connect(&self.private_address)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        let mut client = Client::new(stream);
        client.send(request)?;
        let (status, body) = client.receive()?;
        require(status == 200, || format!("status {status} for {request}"))?;
        Ok(String::from_utf8(body.unwrap_or_default())?)
    }

    fn inspect(&self) -> Outcome<Process> {
        Ok(Process::new(self.process.id().try_into()?)?)
    }

    fn file(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn rules(version: u64) -> String {
    String::from_iter((0..5000).map(|rule| format!("deny|s|h{rule}.v{version}.test||\n")))
        + "deny||*||/denied/*\n"
}
