//! `url-tool`: signs URLs, and reads signed ones back.

use std::env;
use std::ffi::OsString;
use std::io::{self, BufRead, IsTerminal, Read, Write};

use clap::parser::ValueSource;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::output::{CliResult, is_broken_pipe};
use super::{command, node_camo};
use crate::config;
use crate::config::flags::KeyFlags;
use crate::signature::{BadSignature, Shape, pasted};

const MAX_LINE_LENGTH: u64 = 64 << 10;
/// The characters that are percent-encoded in `--file-name`.
const ESCAPED_IN_NAMES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

/// Sign URLs for camod, and read signed ones back
#[derive(Parser)]
#[command(
    name = "url-tool",
    version,
    args_override_self = true,
    max_term_width = 100,
    mut_args = |flag| flag.global(true),
    after_help = "The key may also come from CAMOD_KEY, GOCAMO_HMAC, CAMOD_KEY_FILE or CAMO_KEY. Of several keys, the first signs."
)]
pub(super) struct UrlToolFlags {
    #[command(flatten)]
    keys: KeyFlags,

    #[command(subcommand)]
    command: UrlToolCommand,
}

/// A subcommand of `url-tool`.
#[derive(Subcommand)]
enum UrlToolCommand {
    /// Print the signed path of a URL
    #[command(visible_alias = "enc")]
    Encode(EncodeFlags),

    /// Print the target of a signed URL, or fail if the signature is wrong
    #[command(visible_alias = "dec")]
    Decode {
        /// A signed URL or path; with none or '-', one on each line of standard input
        url: Option<OsString>,
    },
}

/// The arguments of `url-tool encode`.
#[derive(Args)]
struct EncodeFlags {
    /// How the digest and the URL are written
    #[arg(short, long, value_enum, default_value = "hex")]
    base: Base,

    /// Sign with HMAC-SHA256 instead of HMAC-SHA1; not with base64
    #[arg(long)]
    sha256: bool,

    /// A file name to end the path with, which the proxy ignores; not with query
    #[arg(long, value_name = "NAME")]
    file_name: Option<String>,

    /// What to put before the path: the proxy's public URL
    #[arg(short, long, default_value = "", hide_default_value = true)]
    prefix: String,

    /// The image's URL; with none or '-', one on each line of standard input
    url: Option<OsString>,
}

/// The value of `--base`.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Base {
    Hex,
    Base64,
    Query,
}

pub(super) fn run() -> CliResult {
    let words: Vec<_> = env::args_os().collect();
    let matches = command::parse(|prepare| UrlToolFlags::command().mut_args(prepare), &words);
    let UrlToolFlags { mut keys, command } = UrlToolFlags::from_arg_matches(&matches)?;
    node_camo::take_key(&mut keys);
    // The command line wins, so a key from the environment must not sign in the file's place.
    let is_typed = |id| matches.value_source(id) == Some(ValueSource::CommandLine);
    if is_typed("key_file") && !is_typed("key") {
        keys.key = None;
    }
    let keys = config::keyring(&keys)?;
    match command {
        UrlToolCommand::Encode(encode) => {
            let key = keys.first()?;
            let shape = encode.shape()?;
            let ending = encode.ending()?;
            let prefix = encode.prefix.trim_end_matches('/');
            convert(encode.url, |url| {
                Ok(format!("{prefix}{}{ending}", key.sign(url, shape)).into())
            })
        }
        UrlToolCommand::Decode { url } => convert(url, |url| {
            let (target, _) = pasted::verify(&keys, &String::from_utf8_lossy(url))?;
            Ok(target.as_bytes().to_vec())
        }),
    }
}

impl EncodeFlags {
    fn shape(&self) -> CliResult<Shape> {
        Ok(match (self.base, self.sha256) {
            (Base::Hex, false) => Shape::Hex,
            (Base::Hex, true) => Shape::HexSha256,
            (Base::Query, false) => Shape::Query,
            (Base::Query, true) => Shape::QuerySha256,
            (Base::Base64, false) => Shape::Base64,
            (Base::Base64, true) => return Err("--sha256 needs --base hex or --base query".into()),
        })
    }

    fn ending(&self) -> CliResult<String> {
        match &self.file_name {
            None => Ok(String::new()),
            Some(_) if self.base == Base::Query => {
                Err("--file-name needs --base hex or --base base64".into())
            }
            Some(name) => Ok(format!("/{}", utf8_percent_encode(name, ESCAPED_IN_NAMES))),
        }
    }
}

/// Prints what `each` makes of the URL, or of each line of standard input.
fn convert(
    url: Option<OsString>,
    each: impl Fn(&[u8]) -> Result<Vec<u8>, BadSignature>,
) -> CliResult {
    let outcome = match url {
        Some(url) if url.is_empty() => Err("the URL is empty".into()),
        Some(url) if url != "-" => print_line(each(url.as_encoded_bytes())?),
        None if io::stdin().is_terminal() => Err("give a URL, or pipe in one on each line".into()),
        _ => convert_lines(each),
    };
    match outcome {
        Err(error) if error.downcast_ref().is_some_and(is_broken_pipe) => Ok(()),
        outcome => outcome,
    }
}

/// Converts standard input, with one line out for each line in, at once, so that a program can run
/// this as a co-process.
fn convert_lines(each: impl Fn(&[u8]) -> Result<Vec<u8>, BadSignature>) -> CliResult {
    let mut input = io::stdin().lock();
    let mut line = Vec::new();
    for number in 1_u64.. {
        line.clear();
        let mut bounded = input.by_ref().take(MAX_LINE_LENGTH);
        if bounded.read_until(b'\n', &mut line)? == 0 {
            break;
        }
        if line.len() as u64 == MAX_LINE_LENGTH {
            return Err(format!("line {number} is longer than 64 KiB").into());
        }
        if line.contains(&0) {
            return Err(format!("line {number} holds a NUL byte; send UTF-8").into());
        }
        let unmarked = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
        match unmarked.trim_ascii() {
            [] => print_line(Vec::new())?,
            url => print_line(each(url).map_err(|error| format!("line {number}: {error}"))?)?,
        }
    }
    Ok(())
}

fn print_line(mut line: Vec<u8>) -> CliResult {
    line.push(b'\n');
    Ok(io::stdout().write_all(&line)?)
}
