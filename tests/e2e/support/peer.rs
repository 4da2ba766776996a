//! Programs that we did not write.

use std::io::{self, Write};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use super::TIMEOUT;

/// A command that inherits no proxy, key or certificate variable.
pub fn clean_command(program: &str) -> Command {
    let mut command = Command::new(program);
    command
        .env_clear()
        .env("PATH", env::var_os("PATH").unwrap_or_default());
    command
}

/// Whether the outside programs that a test needs are here.
pub fn installed(programs: &[&str]) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    let exists = |program| env::split_paths(&path).any(|folder| folder.join(program).is_file());
    programs
        .iter()
        .all(|program| present_or_skip(program, exists(program)))
}

/// CI sets the variable, so that no test is skipped there.
pub fn present_or_skip(peer: &str, is_present: bool) -> bool {
    if !is_present {
        assert!(
            env::var_os("TEST_ALL_PEERS").is_none(),
            "{peer} is not installed"
        );
        // The harness hides what a passing test prints with `eprintln!`, but not this.
        let test = thread::current().name().unwrap_or("a test").to_owned();
        let notice = format!("SKIPPED {test}: {peer} is not installed\n");
        io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    is_present
}

/// A command that runs its arguments in new namespaces of these kinds, unless the machine forbids them.
pub fn in_namespaces(kinds: &[&str]) -> Option<Command> {
    let unshare = || {
        let mut command = clean_command("unshare");
        command.arg("--map-root-user").args(kinds);
        command
    };
    let works = unshare()
        .arg("true")
        .status()
        .is_ok_and(|status| status.success());
    present_or_skip("a user namespace", works).then(unshare)
}

/// What the command prints, or else its complaint.
pub fn run(command: &mut Command, input: &[u8]) -> Result<String, String> {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let _ = child.stdin.take().unwrap().write_all(input);
    let output = child.wait_with_output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout).into_owned();
    let complaint = String::from_utf8_lossy(&output.stderr).into_owned();
    if output.status.success() {
        Ok(printed)
    } else {
        Err(complaint)
    }
}

pub fn curl(arguments: &[&str]) -> Result<String, String> {
    run(
        clean_command("curl")
            .args(["-q", "-sS", "--max-time", "20"])
            .args(arguments),
        b"",
    )
}

pub fn send_signal(process: &Child, name: &str) {
    let kill = format!("kill -s {name} {}", process.id());
    assert!(
        clean_command("sh")
            .args(["-c", &kill])
            .status()
            .unwrap()
            .success()
    );
}

/// A process that ends with its test.
pub struct Daemon(pub Child);

impl Drop for Daemon {
    /// Asks first, so that squid removes its shared memory.
    fn drop(&mut self) {
        if matches!(self.0.try_wait(), Ok(None)) {
            send_signal(&self.0, "TERM");
        }
        let deadline = Instant::now() + TIMEOUT;
        while matches!(self.0.try_wait(), Ok(None)) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(10));
        }
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
