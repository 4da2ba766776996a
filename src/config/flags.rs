//! `camod`'s flags. Help, the man page, completions and the reference are made from this table.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgAction, Args, Parser, Subcommand};
use http::HeaderValue;

use super::values::{self, HeaderList, Optional};
use crate::net::{Nat64Prefix, Network};
use crate::robots::Restriction;
use crate::server::ListenAddress;

const CONTENT_HEADING: &str = "What is served";
const ORIGINS_HEADING: &str = "Origins";
const CACHE_HEADING: &str = "The cache";
const ROBOTS_HEADING: &str = "Robots";
const ABOUT_HEADING: &str = "About camod";

/// A signed-URL image proxy that replaces go-camo
#[derive(Parser)]
#[command(
    name = "camod",
    args_override_self = true,
    max_term_width = 100,
    disable_help_flag = true,
    next_help_heading = "The main flags",
    after_help = "Every flag also reads a variable: --max-size reads CAMOD_MAX_SIZE, or else go-camo's \
                  GOCAMO_MAX_SIZE. Durations look like 1.5s, 1m30s or 7d, and a limit of 0 is none."
)]
pub(crate) struct Flags {
    #[command(subcommand)]
    pub(crate) subcommand: Option<CamodCommand>,

    #[command(flatten)]
    pub(crate) keys: KeyFlags,

    /// Serve HTTP here: by default on 0.0.0.0:8080, or nowhere if empty
    #[arg(long, value_name = "HOST:PORT", global = true)]
    pub(crate) listen: Option<Optional<ListenAddress>>,

    /// Rules, or a block list's file or URL, as in camod-filtering(5); repeatable
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub(crate) filter_ruleset: Vec<PathBuf>,

    /// Refuse larger bodies: 20MiB, or a bare number of KiB
    #[arg(long, value_name = "SIZE", default_value = "0", value_parser = values::max_size)]
    pub(crate) max_size: u64,

    #[command(flatten, next_help_heading = "More listeners")]
    pub(crate) listeners: ListenerFlags,
    #[command(flatten, next_help_heading = CONTENT_HEADING)]
    pub(crate) content: ContentFlags,
    #[command(flatten, next_help_heading = ORIGINS_HEADING)]
    pub(crate) origins: OriginFlags,
    #[command(flatten, next_help_heading = "Clients")]
    pub(crate) clients: ClientFlags,
    #[command(flatten, next_help_heading = CACHE_HEADING)]
    pub(crate) cache: CacheFlags,
    #[command(flatten, next_help_heading = ROBOTS_HEADING)]
    pub(crate) robots: RobotFlags,
    #[command(flatten, next_help_heading = "Logs and metrics")]
    pub(crate) telemetry: TelemetryFlags,
    #[command(flatten, next_help_heading = "The process")]
    pub(crate) process: ProcessFlags,

    /// Print the version; twice, the licence too
    #[arg(short = 'V', long, action = ArgAction::Count, help_heading = ABOUT_HEADING)]
    pub(crate) version: u8,

    /// Print help; -h keeps to one screen
    #[arg(short, long, action = ArgAction::Help, global = true, help_heading = ABOUT_HEADING)]
    help: Option<bool>,
}

/// A subcommand of `camod`.
#[derive(Subcommand)]
pub(crate) enum CamodCommand {
    /// Fetch one image as the proxy would, print each step, and say why if it would not be served
    Fetch(FetchFlags),
    /// Do all that a start does but listen or write, and fail if it would
    #[command(
        after_help = "It takes all of the proxy's flags and variables, and in a container those of the main process. \
                      A port that is taken is no failure. Exits with 0 if camod would start."
    )]
    Validate,
    /// Ask the camod that these flags and variables describe for /healthcheck; exit 0 if it is well
    Healthcheck,
    /// Print what the rules make of each URL, or else list their files; needs no key, and fetches no image
    Check(CheckFlags),
    /// Read logs, and print which sites fail and, from an access log, which cost the most
    Report(ReportFlags),
    /// Print the robots in a ledger, sorted by how they behave
    Robots(LedgerFlags),
}

/// The arguments of `camod fetch`, beside the proxy's own.
#[derive(Args)]
#[command(
    after_help = "It takes all of the proxy's flags and variables, and in a container those of the main process. \
                  Exits with 0 if the image would be served, 1 if not, and 2 for a bad call."
)]
pub(crate) struct FetchFlags {
    /// Save the body in this file, if it is whole
    #[arg(short, long, value_name = "FILE")]
    pub(crate) output: Option<PathBuf>,

    /// Print one JSON object at the end, in place of the lines
    #[arg(long)]
    pub(crate) json: bool,

    /// The image's URL, which needs no key; or a signed URL or path, under any host and prefix
    pub(crate) url: OsString,
}

/// The arguments of `camod check`.
#[derive(Args)]
#[command(
    after_help = "Prints `INPUT FINAL` for each URL: FINAL is the URL after any rewrites, or `null` if it is \
                  refused. Exits with 0 if all are accepted, 1 if any is refused, and 2 for a bad ruleset."
)]
pub(crate) struct CheckFlags {
    /// A file of rules, or the URL of a list; repeatable. It takes except:, domains: and report-only:, and the prefix camo:, nutch:, capek: or blocklist: forces a format
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub(crate) filter_ruleset: Vec<PathBuf>,

    /// Add the deciding rule, and say if the proxy would refuse the URL for another reason
    #[arg(long)]
    pub(crate) explain: bool,

    /// Validate this file of settings for sites
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub(crate) sites: Option<PathBuf>,

    /// Validate this file of keys, and print the id that each has in the log
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub(crate) key_file: Option<PathBuf>,

    #[command(flatten)]
    pub(crate) robot_files: RobotFileFlags,

    /// Say whether this User-Agent is a robot, and which of --robot-rules it meets; repeatable
    #[arg(long, value_name = "TEXT")]
    pub(crate) agent: Vec<OsString>,

    /// By default, the lines of standard input unless that is a terminal
    #[arg(value_name = "URL")]
    pub(crate) urls: Vec<OsString>,
}

/// The arguments of `camod report`.
#[derive(Args)]
pub(crate) struct ReportFlags {
    /// Print one JSON object in place of the tables
    #[arg(long)]
    pub(crate) json: bool,

    /// camod's logs: text or JSON, plain or gzipped, or what journalctl prints. By default, standard input
    #[arg(value_name = "FILE")]
    pub(crate) files: Vec<PathBuf>,
}

/// The flags that give the keys, which `url-tool` has too.
#[derive(Args)]
pub(crate) struct KeyFlags {
    /// The secret that URLs are signed with (also GOCAMO_HMAC)
    #[arg(short, long)]
    pub(crate) key: Option<OsString>,

    /// One key on each line, all of them accepted
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub(crate) key_file: Option<PathBuf>,
}

/// The flags for listeners other than `--listen`.
#[derive(Args)]
pub(crate) struct ListenerFlags {
    /// Serve HTTP on this Unix socket
    #[arg(long, value_name = "PATH", value_parser = values::path(), global = true)]
    pub(crate) socket_listen: Option<PathBuf>,

    /// Serve HTTP/1.1 and HTTP/2 over TLS here
    #[arg(long, value_name = "HOST:PORT", global = true)]
    pub(crate) ssl_listen: Option<Optional<ListenAddress>>,

    /// The certificate chain for --ssl-listen, as PEM
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub(crate) ssl_cert: Option<PathBuf>,

    /// The private key for --ssl-listen, as PEM
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub(crate) ssl_key: Option<PathBuf>,

    /// Serve HTTP/3 too, on the UDP port of --ssl-listen
    #[arg(long)]
    pub(crate) quic: bool,
}

/// The flags for which content is served.
#[derive(Args)]
pub(crate) struct ContentFlags {
    /// Serve video/* too
    #[arg(long)]
    pub(crate) allow_content_video: bool,

    /// Serve audio/* too
    #[arg(long)]
    pub(crate) allow_content_audio: bool,

    /// Refuse a mislabelled file instead of recognising it by its first bytes
    #[arg(long)]
    pub(crate) no_sniff: bool,

    /// Redirect here when a declared length is over --max-size
    #[arg(long, value_name = "URL", value_parser = values::location)]
    pub(crate) max_size_redirect: Option<Optional<HeaderValue>>,

    /// Send this image, of up to 256 KiB, with each failure after a good signature
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub(crate) fallback_image: Option<PathBuf>,

    /// The lifetime of a response that states none, for clients and the cache
    #[arg(long, value_name = "DURATION", default_value = "0", value_parser = values::duration)]
    pub(crate) default_max_age: Duration,
}

/// The flags for fetching from origins.
#[derive(Args)]
pub(crate) struct OriginFlags {
    /// Dial these although they are private, or this machine's own
    #[arg(long, value_name = "CIDR,...", value_delimiter = ',', global = true)]
    pub(crate) allow_network: Vec<Optional<Network>>,

    /// Never dial these; wins over --allow-network
    #[arg(long, value_name = "CIDR,...", value_delimiter = ',', global = true)]
    pub(crate) deny_network: Vec<Optional<Network>>,

    /// Your NAT64 gateways' prefixes, so that the IPv4 address inside is judged
    #[arg(long, value_name = "CIDR,...", value_delimiter = ',', global = true)]
    pub(crate) nat64_prefix: Vec<Optional<Nat64Prefix>>,

    /// Accept user:password@ in URLs, and send it to that host as Basic auth
    #[arg(long, global = true)]
    pub(crate) allow_credential_urls: bool,

    /// Limit on the wait for an origin's headers, each silence after them, and a wait for memory
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = values::duration)]
    pub(crate) timeout: Duration,

    /// How many redirects to follow
    #[arg(long, value_name = "N", default_value = "10", value_parser = values::count)]
    pub(crate) max_redirects: u32,

    /// What origins see: by default a Capek file's, or else camod
    #[arg(long, value_name = "TEXT", value_parser = values::header_text)]
    pub(crate) user_agent: Option<HeaderValue>,

    /// A TOML file of settings for single sites
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub(crate) sites: Option<PathBuf>,

    /// Pass on X-Forwarded-For, or else a client's public address (also GOCAMO_XFWD_FOR)
    #[arg(long, visible_alias = "enable-xfwd4")]
    pub(crate) xfwd4: bool,

    /// No keep-alive to origins
    #[arg(long)]
    pub(crate) no_bk: bool,
}

/// The flags for serving clients.
#[derive(Args)]
pub(crate) struct ClientFlags {
    /// Serve signed paths under a prefix too, such as /camo, if the front does not strip it
    #[arg(long, value_name = "PATH", value_parser = values::path_prefix)]
    pub(crate) path_prefix: Option<Optional<String>>,

    /// Add 'Name: value' to every response, or replace a default; repeatable
    #[arg(short = 'H', long, value_name = "HEADER")]
    pub(crate) header: Vec<HeaderList>,

    /// The name in Server and Via, which marks a request loop: by default camod, in Via with the key's id
    #[arg(long, value_name = "NAME", value_parser = values::header_text)]
    pub(crate) server_name: Option<HeaderValue>,

    /// Append the version to Server
    #[arg(long)]
    pub(crate) expose_server_version: bool,

    /// Limit on receiving a request's headers
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = values::duration)]
    pub(crate) readtimeout: Duration,

    /// Limit on the wait for a next request; 0 for --readtimeout
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = values::duration)]
    pub(crate) idletimeout: Duration,

    /// Limit on the wait for a client that takes nothing
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = values::duration)]
    pub(crate) write_timeout: Duration,

    /// Limit on a whole response
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = values::duration)]
    pub(crate) transfer_timeout: Duration,

    /// Respond with 503 while this many are being fetched
    #[arg(long, value_name = "N", default_value = "0", value_parser = values::count)]
    pub(crate) max_requests: u32,

    /// Limit on clients' connections
    #[arg(long, value_name = "N", default_value = "0", value_parser = values::count)]
    pub(crate) max_connections: u32,

    /// No keep-alive to clients
    #[arg(long)]
    pub(crate) no_fk: bool,
}

/// The flags of the cache.
#[derive(Args)]
pub(crate) struct CacheFlags {
    /// The cache's part of --memory: by default half; 0 for no cache and no floor
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    pub(crate) cache_size: Option<usize>,

    /// Larger bodies stream past the cache, as do those over a quarter of it
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = values::size)]
    pub(crate) cache_max_object: usize,

    /// While its origin fails, serve a response this long past its expiry, unless it says otherwise
    #[arg(long, value_name = "DURATION", default_value = "0", value_parser = values::duration)]
    pub(crate) cache_stale: Duration,

    /// The floor: ask an origin for a URL once in this time; by default 1m, and 0 leaves lifetimes to origins
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    pub(crate) cache_min_ttl: Option<Duration>,
}

/// The flags of the robot defence.
#[derive(Args)]
#[group(id = "robots")]
pub(crate) struct RobotFlags {
    /// What robots may not have: globs over host/path, * for everything, video, audio
    #[arg(long, value_name = "GLOB,...", value_delimiter = ',')]
    pub(crate) robot_restrict: Vec<Optional<Restriction>>,

    #[command(flatten)]
    pub(crate) files: RobotFileFlags,

    /// Refuse a public address this long once it fetches the trap in robots.txt
    #[arg(long, value_name = "DURATION", default_value = "0", value_parser = values::duration)]
    pub(crate) robot_ban: Duration,

    /// Keep bans, and a ledger of what robots do, in this SQLite file
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub(crate) robot_db: Option<PathBuf>,

    /// Test a browser for JavaScript when it opens a restricted target outside a page
    #[arg(long)]
    pub(crate) robot_challenge: bool,

    /// How long that test waits before it reloads
    #[arg(long, value_name = "DURATION", default_value = "10ms", value_parser = values::duration)]
    pub(crate) robot_challenge_delay: Duration,

    /// Load balancers whose X-Forwarded-For names the client
    #[arg(long, value_name = "CIDR,...", value_delimiter = ',')]
    pub(crate) trusted_proxy: Vec<Optional<Network>>,
}

/// The flags that name the robot defence's files, which `camod check` has too.
#[derive(Args)]
pub(crate) struct RobotFileFlags {
    /// Regular expressions for URLs that robots may have after all
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub(crate) robot_exception: Option<PathBuf>,

    /// Rules for agents and addresses, or a robots.txt
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub(crate) robot_rules: Option<PathBuf>,
}

/// The arguments of `camod robots`.
#[derive(Args)]
pub(crate) struct LedgerFlags {
    /// The ledger; by default, the proxy's CAMOD_ROBOT_DB
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub(crate) robot_db: Option<PathBuf>,

    /// Print JSON, with the counts for each address
    #[arg(long)]
    pub(crate) json: bool,
}

/// The flags for logs and metrics.
#[derive(Args)]
pub(crate) struct TelemetryFlags {
    /// Serve /metrics and /debug/vars
    #[arg(long)]
    pub(crate) metrics: bool,

    /// Serve /metrics, /debug/vars and PURGE here, and nowhere else
    #[arg(long, value_name = "HOST:PORT")]
    pub(crate) metrics_listen: Option<Optional<ListenAddress>>,

    /// Leave out /debug/vars
    #[arg(long)]
    pub(crate) no_debug_vars: bool,

    /// Log each request, with its URL and the cause of a refusal
    #[arg(long)]
    pub(crate) access_log: bool,

    /// Tell clients the cause of a refusal, in a Proxy-Status header
    #[arg(long)]
    pub(crate) explain_errors: bool,

    /// Log each step of each request
    #[arg(short, long)]
    pub(crate) verbose: bool,

    /// Leave the time out of log lines
    #[arg(long)]
    pub(crate) no_log_ts: bool,

    /// Write log lines as JSON
    #[arg(long)]
    pub(crate) log_json: bool,
}

/// The flags for memory, reloading and stopping.
#[derive(Args)]
pub(crate) struct ProcessFlags {
    /// The memory for everything: by default 95% of the cgroup's limit, or else a quarter of the machine's, up to 1GiB
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    pub(crate) memory: Option<usize>,

    /// Look this often for changed files; 0 for SIGHUP only
    #[arg(long, value_name = "DURATION", default_value = "0", value_parser = values::duration)]
    pub(crate) reload_interval: Duration,

    /// Download lists this often; 0 for SIGHUP only
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = values::duration)]
    pub(crate) list_refresh: Duration,

    /// Keep each list's last good copy here, and start from it
    #[arg(long, value_name = "DIR", value_parser = values::path(), global = true)]
    pub(crate) list_dir: Option<PathBuf>,

    /// After SIGTERM, keep serving for this long while /healthcheck gives 503
    #[arg(long, value_name = "DURATION", default_value = "0", value_parser = values::duration)]
    pub(crate) shutdown_delay: Duration,

    /// After that, wait this long for downloads to finish; 0 cuts them at once
    #[arg(long, value_name = "DURATION", default_value = "25s", value_parser = values::duration)]
    pub(crate) shutdown_timeout: Duration,

    /// Accepted for go-camo's sake: the workers always follow the CPU quota
    #[arg(long)]
    automaxprocs: bool,

    /// Accepted for go-camo's sake, with a warning: there is no built-in profiler
    #[arg(long)]
    pub(crate) prof: bool,
}
