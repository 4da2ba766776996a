//! What many rules cost to load and to look up: `cargo bench --features internals --bench rules`.

use std::error::Error;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use camod::internals::Rules;
use fastrand::Rng;
use procfs::process::Process;
use url::Url;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const ROUNDS: usize = 5;
const LOOK_UPS: usize = 500_000;
const SEED: u64 = 1;

#[derive(Clone, Copy, Debug)]
enum Format {
    Camo,
    Hosts,
    Addresses,
    Urls,
    Adblock,
    Nutch,
}

struct Rule {
    host: String,
    address: Ipv4Addr,
    /// One rule in ten has one.
    folder: Option<String>,
}

impl Rule {
    /// A URL that the rule refuses.
    fn url(&self, format: Format) -> String {
        let folder = self.folder.as_deref().unwrap_or("images");
        match format {
            Format::Addresses => format!("https://{}/{folder}/2020/photo.png", self.address),
            _ => format!("https://{}/{folder}/2020/photo.png", self.host),
        }
    }
}

fn main() -> Outcome {
    let scratch = tempfile::tempdir()?;
    let path = scratch.path().join("rules.txt");
    let mut out = io::stdout();
    for (start, line, few) in [
        (
            "valid .*",
            r"invalid https?://([a-z]+\.)?HOST/.*\.(png|gif)",
            300,
        ),
        ("Domain .", r"DenyPath (?i)/HOST/[0-9]+/.*\.png$", 500),
    ] {
        let for_few = match_patterns(&path, start, line, few)?;
        let for_many = match_patterns(&path, start, line, 10 * few)?;
        let ratio = for_many / for_few;
        writeln!(
            out,
            "{few} × {line}: {for_few:.0} µs a URL, and {ratio:.1} times that for ten times as many"
        )?;
    }
    writeln!(
        out,
        "format         rules  load CPU s (least, median, most)  peak MiB  look-up ns"
    )?;
    for (format, count) in [
        (Format::Camo, 1_000),
        (Format::Camo, 1_000_000),
        (Format::Camo, 10_000_000),
        (Format::Hosts, 1_000_000),
        (Format::Addresses, 1_000_000),
        (Format::Urls, 1_000_000),
        (Format::Adblock, 1_000_000),
        (Format::Nutch, 1_000_000),
    ] {
        write_rules(&path, format, count)?;
        let loads = (0..ROUNDS)
            .map(|_| load(&path))
            .collect::<Outcome<Vec<_>>>()?;
        let [least, median, most] = spread(loads.iter().map(|load| load.0));
        let [.., peak] = spread(loads.iter().map(|load| load.1));
        let look_up = look_up(&path, format, count)?;
        let format = format!("{format:?}");
        writeln!(
            out,
            "{format:9} {count:10} {least:19.2} {median:6.2} {most:6.2} {peak:9.1} {look_up:11.0}"
        )?;
    }
    Ok(())
}

/// Microseconds for each URL that meets so many patterns, and matches none, in the quickest round.
fn match_patterns(path: &Path, start: &str, line: &str, count: usize) -> Outcome<f64> {
    let with_host = |rule: Rule| line.replace("HOST", &rule.host.replace('.', r"\.")) + "\n";
    let lines: String = rules(SEED).take(count).map(with_host).collect();
    std::fs::write(path, format!("{start}\n{lines}"))?;
    let loaded = Rules::load(path)?;
    let urls = rules(SEED + 1)
        .take(200)
        .map(|rule| Url::parse(&rule.url(Format::Urls)));
    let urls = urls.collect::<Result<Vec<_>, _>>()?;
    let mut least = f64::MAX;
    for _ in 0..10 * ROUNDS {
        let began = Instant::now();
        if !urls.iter().all(|url| loaded.accept(url)) {
            return Err("a pattern has matched".into());
        }
        least = least.min(began.elapsed().as_micros() as f64 / urls.len() as f64);
    }
    Ok(least)
}

fn rules(seed: u64) -> impl Iterator<Item = Rule> {
    let mut random = Rng::with_seed(seed);
    std::iter::repeat_with(move || {
        let address = random.u32(..).into();
        let has_subdomain = random.bool();
        let has_folder = random.u8(..10) == 0;
        let top = random
            .choice(["com", "net", "org", "io", "de"])
            .unwrap_or_default();
        let mut word = || -> String {
            let length = random.usize(6..=14);
            (0..length).map(|_| random.lowercase()).collect()
        };
        let domain = format!("{}.{top}", word());
        Rule {
            host: if has_subdomain {
                format!("{}.{domain}", word())
            } else {
                domain
            },
            address,
            folder: has_folder.then(word),
        }
    })
}

fn write_rules(path: &Path, format: Format, count: usize) -> Outcome {
    let mut file = BufWriter::new(File::create(path)?);
    for rule in rules(SEED).take(count) {
        let host = &rule.host;
        match (format, &rule.folder) {
            (Format::Camo, None) => writeln!(file, "deny|s|{host}||"),
            (Format::Camo, Some(folder)) => writeln!(file, "deny|s|{host}||/{folder}/*"),
            (Format::Hosts, _) => writeln!(file, "0.0.0.0 {host}"),
            (Format::Addresses, _) => writeln!(file, "{}", rule.address),
            (Format::Urls, _) => writeln!(file, "{}", rule.url(format)),
            (Format::Adblock, None) => writeln!(file, "||{host}^"),
            (Format::Adblock, Some(folder)) => writeln!(file, "||{host}/{folder}/$third-party"),
            (Format::Nutch, None) => writeln!(file, "Domain {host}\n  DenyPath .*"),
            (Format::Nutch, Some(folder)) => {
                writeln!(file, "Domain {host}\n  DenyPath ^/{folder}/")
            }
        }?;
    }
    Ok(file.flush()?)
}

/// The CPU seconds and the peak MiB of the real program, once it has judged one URL.
fn load(path: &Path) -> Outcome<(f64, f64)> {
    let mut check = Command::new(env!("CARGO_BIN_EXE_camod"))
        .args(["check", "--filter-ruleset"])
        .arg(path)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    writeln!(check.stdin.as_mut().ok_or("no input")?, "http://a.example/")?;
    BufReader::new(check.stdout.take().ok_or("no output")?).read_line(&mut String::new())?;
    let process = Process::new(check.id().try_into()?)?;
    let times = process.stat()?;
    let peak_kib = process.status()?.vmhwm;
    if !check.wait()?.success() {
        return Err("camod check failed".into());
    }
    let seconds = (times.utime + times.stime) as f64 / procfs::ticks_per_second() as f64;
    Ok((seconds, peak_kib.ok_or("no peak")? as f64 / 1024.0))
}

/// Nanoseconds for each URL. Half of them are listed, and they come in no order.
fn look_up(path: &Path, format: Format, count: usize) -> Outcome<f64> {
    let loaded = Rules::load(path)?;
    let half = LOOK_UPS / 2;
    let step = (count / half).max(1);
    let listed: Vec<_> = rules(SEED).take(count).step_by(step).take(half).collect();
    let unlisted: Vec<_> = rules(SEED + 1).take(half).collect();
    let mut chosen: Vec<_> = listed.iter().cycle().take(half).chain(&unlisted).collect();
    Rng::with_seed(SEED).shuffle(&mut chosen);
    let url = |rule: &&Rule| Url::parse(&rule.url(format));
    let urls = chosen.iter().map(url).collect::<Result<Vec<_>, _>>()?;

    let mut times = Vec::new();
    for _ in 0..ROUNDS {
        let start = Instant::now();
        let refused = urls.iter().filter(|url| !loaded.accept(url)).count();
        times.push(start.elapsed().as_nanos() as f64 / LOOK_UPS as f64);
        // A few unlisted names are listed by chance.
        if !(half..LOOK_UPS * 51 / 100).contains(&refused) {
            return Err(format!("{refused} of {LOOK_UPS} URLs were refused").into());
        }
    }
    let [_, median, _] = spread(times.into_iter());
    Ok(median)
}

/// The least, the median and the most.
fn spread(samples: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut samples: Vec<_> = samples.collect();
    samples.sort_by(f64::total_cmp);
    [0, ROUNDS / 2, ROUNDS - 1].map(|index| samples.get(index).copied().unwrap_or(f64::NAN))
}
