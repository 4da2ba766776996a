//! The `camod` under test, and what it holds.

use std::ffi::OsString;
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
pub const TIMEOUT: Duration = Duration::from_secs(90);

pub struct Proxy {
    process: Child,
    scratch: tempfile::TempDir,
    /// The log of its start, which has the listeners' addresses.
    start_log: String,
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
            .arg(binary())
            .args([
                "--key",
                KEY,
                "--listen=127.0.0.1:0",
                "--allow-network=127.0.0.0/8",
                "--filter-ruleset=rules",
                "--shutdown-timeout=0",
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
            start_log: String::new(),
            key: Key::new(KEY)?,
        };
        proxy.wait_until("it is ready", || Ok(proxy.log()?.contains("Ready")))?;
        proxy.start_log = proxy.log()?;
        Ok(proxy)
    }

    /// That of the listener which the log calls `name`.
    pub fn address(&self, name: &str) -> Outcome<&str> {
        let found = self
            .start_log
            .split_once(&format!("{name} server on: tcp:"));
        let address = found.and_then(|(_, rest)| rest.split('"').next());
        Ok(address.ok_or("no such listener")?)
    }

    pub fn connect(&self) -> Outcome<TcpStream> {
        let stream = TcpStream::connect(self.address("HTTP")?)?;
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

    pub fn sign(&self, url: &str, shape: Shape) -> String {
        self.key.sign(url, shape)
    }

    pub fn request(&self, url: &str) -> String {
        format!(
            "GET {} HTTP/1.1\r\nHost: camod\r\n\r\n",
            self.sign(url, Shape::Hex)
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
        self.signal("HUP")
    }

    /// What `camod report` makes of the log.
    pub fn report(&self) -> Outcome<serde_json::Value> {
        let mut report = Command::new(binary());
        let output = report
            .args(["report", "--json"])
            .arg(self.file("log"))
            .output()?;
        Ok(serde_json::from_slice(&output.stdout)?)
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

    /// What the kernel has queued on its TCP sockets, in and out.
    pub fn queued_mib(&self) -> Outcome<f64> {
        let listing = Command::new("ss").arg("-tmnpOH").output()?.stdout;
        let owner = format!("pid={},", self.process.id());
        let listing = String::from_utf8(listing)?;
        let own = listing.lines().filter(|line| line.contains(&owner));
        let fields = own.flat_map(|line| line.split(['(', ',']));
        let queues = fields.filter_map(|field| field.strip_prefix(['r', 'w'])?.parse::<f64>().ok());
        Ok(queues.sum::<f64>() / f64::from(1 << 20))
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
        let stream = TcpStream::connect(self.address("metrics")?)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        let mut client = Client::new(stream);
        client.send(request)?;
        let (status, body) = client.receive()?;
        require(status == 200, || format!("status {status} for {request}"))?;
        Ok(String::from_utf8(body.unwrap_or_default())?)
    }

    fn signal(&self, name: &str) -> Outcome {
        let kill = format!("kill -{name} {}", self.process.id());
        Command::new("/bin/sh").args(["-c", &kill]).status()?;
        Ok(())
    }

    fn inspect(&self) -> Outcome<Process> {
        Ok(Process::new(self.process.id().try_into()?)?)
    }

    fn file(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }
}

impl Drop for Proxy {
    /// Lets camod exit by itself, since an instrumented one writes its counts then.
    fn drop(&mut self) {
        let deadline = Instant::now() + TIMEOUT;
        let _ = self.signal("TERM");
        while matches!(self.process.try_wait(), Ok(None)) && Instant::now() < deadline {
            sleep(Duration::from_millis(10));
        }
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn binary() -> OsString {
    std::env::var_os("SOAK_BINARY").unwrap_or(env!("CARGO_BIN_EXE_camod").into())
}

fn rules(version: u64) -> String {
    (0..5000)
        .map(|rule| format!("deny|s|h{rule}.v{version}.test||\n"))
        .collect::<String>()
        + "deny||*||/denied/*\n"
}
