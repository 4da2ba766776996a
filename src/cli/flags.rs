//! `camod`'s flags. Help is made from this one table.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgAction, Args, Parser};
use http::HeaderValue;

use super::values::{self, HeaderList, Optional};
use crate::guard::Network;
use crate::server::Address;

/// A signed-URL image proxy that replaces go-camo
#[derive(Parser)]
#[command(
    name = "camod",
    args_override_self = true,
    max_term_width = 100,
    after_help = "Every flag also reads a variable: --max-size reads CAMOD_MAX_SIZE, or else go-camo's \
                  GOCAMO_MAX_SIZE. Durations look like 1.5s or 1m30s, and a timeout of 0 is no limit."
)]
pub(super) struct Flags {
    /// The secret that URLs are signed with (also GOCAMO_HMAC)
    #[arg(short, long, allow_hyphen_values = true)]
    pub(super) key: Option<OsString>,

    /// Serve HTTP here; empty for off
    #[arg(long, value_name = "HOST:PORT", default_value = "0.0.0.0:8080")]
    pub(super) listen: Optional<Address>,

    /// A file of allow and deny rules; repeatable
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub(super) filter_ruleset: Vec<PathBuf>,

    /// Refuse bodies larger than this many KiB; 0 for no limit
    #[arg(long, value_name = "KIB", default_value = "0", value_parser = values::kibibytes)]
    pub(super) max_size: u64,

    /// Print the version; twice, the licence too
    #[arg(short = 'V', long, action = ArgAction::Count)]
    pub(super) version: u8,

    #[command(flatten, next_help_heading = "What is served")]
    pub(super) content: Content,
    #[command(flatten, next_help_heading = "Origins")]
    pub(super) origins: Origins,
    #[command(flatten, next_help_heading = "Readers")]
    pub(super) readers: Readers,
    #[command(flatten, next_help_heading = "Logs and metrics")]
    pub(super) telemetry: Telemetry,
}

#[derive(Args)]
pub(super) struct Content {
    /// Serve video/* too
    #[arg(long)]
    pub(super) allow_content_video: bool,

    /// Serve audio/* too
    #[arg(long)]
    pub(super) allow_content_audio: bool,

    /// Refuse a mislabelled PNG, JPEG, GIF, WebP or AVIF instead of recognising it
    #[arg(long)]
    pub(super) no_sniff: bool,

    /// Redirect here when a declared length is over --max-size
    #[arg(long, value_name = "URL", value_parser = values::location)]
    pub(super) max_size_redirect: Option<Optional<HeaderValue>>,
}

#[derive(Args)]
pub(super) struct Origins {
    /// Networks that may be dialled although they are not public
    #[arg(long, value_name = "CIDR,...", value_delimiter = ',')]
    pub(super) allow_network: Vec<Optional<Network>>,

    /// Networks that are never dialled; wins over --allow-network
    #[arg(long, value_name = "CIDR,...", value_delimiter = ',')]
    pub(super) deny_network: Vec<Optional<Network>>,

    /// Accept user:password@ in URLs, and send it to that host as Basic auth
    #[arg(long)]
    pub(super) allow_credential_urls: bool,

    /// Limit on the wait for an origin's final headers, and on each silence after them
    #[arg(long, value_name = "DURATION", default_value = "4s", value_parser = values::duration)]
    pub(super) timeout: Duration,

    /// How many redirects to follow
    #[arg(long, value_name = "N", default_value = "3", value_parser = values::count)]
    pub(super) max_redirects: u32,

    /// The User-Agent that origins see
    #[arg(long, value_name = "TEXT", default_value = "camod", value_parser = values::header_text)]
    pub(super) user_agent: HeaderValue,

    /// Pass on X-Forwarded-For, or else a reader's public address (also GOCAMO_XFWD_FOR)
    #[arg(long, visible_alias = "enable-xfwd4")]
    pub(super) xfwd4: bool,

    /// No keep-alive to origins
    #[arg(long)]
    pub(super) no_bk: bool,
}

#[derive(Args)]
pub(super) struct Readers {
    /// Add 'Name: value' to every answer, or replace a default; repeatable
    #[arg(short = 'H', long, value_name = "HEADER")]
    pub(super) header: Vec<HeaderList>,

    /// The name in Server and Via, by which a request loop is recognised
    #[arg(long, value_name = "NAME", default_value = "camod", value_parser = values::header_text)]
    pub(super) server_name: HeaderValue,

    /// Append the version to Server
    #[arg(long)]
    pub(super) expose_server_version: bool,

    /// Limit on receiving a request's head
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = values::duration)]
    pub(super) readtimeout: Duration,

    /// Limit on the wait for a connection's next request; 0 for the same as --readtimeout
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = values::duration)]
    pub(super) idletimeout: Duration,

    /// Limit on the wait for a reader who takes nothing
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = values::duration)]
    pub(super) write_timeout: Duration,

    /// No keep-alive to readers
    #[arg(long)]
    pub(super) no_fk: bool,
}

#[derive(Args)]
pub(super) struct Telemetry {
    /// Log each step of each request
    #[arg(short, long)]
    pub(super) verbose: bool,

    /// Leave the time out of log lines
    #[arg(long)]
    pub(super) no_log_ts: bool,
}
