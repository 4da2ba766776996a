//! `url-tool`: signs URLs, and reads signed ones back.

use std::ffi::OsString;
use std::io::{self, Write};

use clap::{Parser, Subcommand, ValueEnum};

use super::{Outcome, start};
use crate::signature::{BadSignature, Key, Shape};

/// Sign URLs for camod, and read signed ones back
#[derive(Parser)]
#[command(name = "url-tool", version, args_override_self = true)]
pub(super) struct Flags {
    /// The secret that URLs are signed with (also CAMOD_KEY or GOCAMO_HMAC)
    #[arg(short, long, global = true, allow_hyphen_values = true)]
    key: Option<OsString>,

    #[command(subcommand)]
    task: Task,
}

#[derive(Subcommand)]
enum Task {
    /// Print the signed path of a URL
    #[command(visible_alias = "enc")]
    Encode {
        /// How the digest and the URL are written
        #[arg(short, long, value_enum, default_value = "hex")]
        base: Base,

        /// What to put before the path, such as https://img.example.com
        #[arg(short, long, default_value = "", hide_default_value = true)]
        prefix: String,

        /// The image's URL
        url: OsString,
    },

    /// Print the target of a signed URL, or fail if the signature is wrong
    #[command(visible_alias = "dec")]
    Decode {
        /// A signed URL or path
        url: String,
    },
}

#[derive(Clone, Copy, ValueEnum)]
enum Base {
    Hex,
    Base64,
}

pub(super) fn run(flags: Flags) -> Outcome {
    let key = start::key(flags.key.as_deref())?;
    let line = match flags.task {
        Task::Encode { url, .. } if url.is_empty() => return Err("the URL is empty".into()),
        Task::Encode { base, prefix, url } => {
            let shape = match base {
                Base::Hex => Shape::Hex,
                Base::Base64 => Shape::Base64,
            };
            (prefix.trim_end_matches('/').to_owned() + &key.sign(url.as_encoded_bytes(), shape))
                .into()
        }
        Task::Decode { url } => decode(&key, &url)?,
    };
    Ok(io::stdout().write_all(&[&line, &b"\n"[..]].concat())?)
}

/// The prefix is unknown and may have a path of its own, so each slash is tried as its end.
fn decode(key: &Key, url: &str) -> Result<Vec<u8>, BadSignature> {
    let url = url.trim().split('#').next().unwrap_or_default();
    let mut paths = url
        .match_indices('/')
        .filter_map(|(start, _)| url.get(start..));
    paths
        .find_map(|path| key.verify(path).ok())
        .ok_or(BadSignature)
}
