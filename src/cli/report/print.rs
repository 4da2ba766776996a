//! A summary as tables for people, or as JSON for programs.

use std::cmp::Reverse;
use std::io::{self, Write};

use bytesize::ByteSize;
use serde_json::{Value, json};

use super::Summary;
use super::tally::{Count, Tally, Weight};
use crate::cli::output::counted;
use crate::telemetry::CacheVerdict;
use crate::util::Printable;

/// The limits on a table's rows, in text and in JSON.
const MAX_PRINTED_ROWS: usize = 10;
const MAX_JSON_ROWS: usize = 100;
/// The limit on the keys that are listed, which is above that on a key file.
const MAX_KEYS: usize = 1000;

pub(super) fn write_tables(summary: &Summary, out: &mut impl Write) -> io::Result<()> {
    let all = summary.all;
    let requests = counted(all.requests, "request");
    write!(out, "{requests}, {}", ByteSize(all.bytes))?;
    if let Some((first, last)) = &summary.period {
        write!(out, ", from {} to {}", to_seconds(first), to_seconds(last))?;
    }
    writeln!(
        out,
        "\n{} failed, {} had a wrong signature, and camod skipped {}.",
        counted(summary.failed, "image"),
        counted(summary.bad_signatures, "request"),
        counted(summary.other_lines, "other line"),
    )?;
    if summary.lost_lines > 0 {
        writeln!(
            out,
            "The log tells of {} that journald suppressed or camod dropped, so these counts are too low.",
            counted(summary.lost_lines, "line")
        )?;
    }
    if !has_all_names(summary) {
        writeln!(
            out,
            "There were too many names to keep all, so a count may be a little low."
        )?;
    }
    write_by_bytes("Sites by bytes", "SITE", &summary.sites, all, out)?;
    write_by_bytes("Images by bytes", "URL", &summary.images, all, out)?;
    if summary.failed > 0 {
        write_failures(summary, out)?;
    }
    if summary.would_refuse > 0 {
        write_trial(summary.would_refuse, "rule", &summary.trial_rules, out)?;
        write_trial(summary.would_refuse, "site", &summary.trial_sites, out)?;
    }
    let title = "Referring hosts by bytes";
    write_by_bytes(title, "HOST", &summary.referers, all, out)?;
    if let Some((of_requests, of_bytes)) = cache_share(&summary.cache) {
        let title = format!(
            "The cache served {:.1}% of its requests and {:.1}% of their bytes",
            100.0 * of_requests,
            100.0 * of_bytes
        );
        write_by_bytes(&title, "VERDICT", &summary.cache, all, out)?;
    }
    write_keys(&summary.keys, out)
}

/// Prints a table. The name is the last column, so that its text cannot pass for another.
fn write_by_bytes(
    title: &str,
    column: &str,
    tally: &Tally,
    all: Count,
    out: &mut impl Write,
) -> io::Result<()> {
    let rows = tally.top(MAX_PRINTED_ROWS, Weight::Bytes);
    if !rows.is_empty() {
        writeln!(out, "\n{title}\n     BYTES   SHARE    REQUESTS  {column}")?;
    }
    for (name, row) in rows {
        let Count { requests, bytes } = row.count;
        let size = ByteSize(bytes).to_string();
        let percent = 100.0 * share(bytes, all.bytes);
        let name = Printable(if name.is_empty() { "(none)" } else { name });
        writeln!(out, "{size:>10}  {percent:5.1}%  {requests:>10}  {name}")?;
    }
    Ok(())
}

fn write_failures(summary: &Summary, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "\nSites by failures")?;
    writeln!(out, "  FAILURES  SITE, COMMONEST CAUSE AND EXAMPLE")?;
    for (site, row) in summary.failures.top(MAX_PRINTED_ROWS, Weight::Requests) {
        let cause = commonest_cause(summary, site);
        writeln!(out, "{:>10}  {}", row.count.requests, Printable(site))?;
        writeln!(
            out,
            "{:10}  {} × {}",
            "",
            cause.count,
            Printable(cause.text)
        )?;
        write_example(cause.example, out)?;
    }
    Ok(())
}

fn write_trial(total: u64, column: &str, tally: &Tally, out: &mut impl Write) -> io::Result<()> {
    writeln!(
        out,
        "\nReport-only lists would refuse {total} of the requests, by {column}"
    )?;
    writeln!(out, "  REQUESTS  {} AND EXAMPLE", column.to_uppercase())?;
    for (name, row) in tally.top(MAX_PRINTED_ROWS, Weight::Requests) {
        writeln!(out, "{:>10}  {}", row.count.requests, Printable(name))?;
        write_example(&row.note, out)?;
    }
    Ok(())
}

fn write_keys(keys: &Tally, out: &mut impl Write) -> io::Result<()> {
    let rows = keys.top(MAX_KEYS, Weight::Requests);
    if !rows.is_empty() {
        writeln!(out, "\nRequests by key")?;
        writeln!(out, "  REQUESTS  LAST USED             KEY")?;
    }
    for (key, row) in rows {
        let requests = row.count.requests;
        let last_used = to_seconds(&row.note);
        writeln!(out, "{requests:>10}  {last_used:20}  {}", Printable(key))?;
    }
    Ok(())
}

/// Prints a command that is safe to paste, or a host where the log has no URL.
fn write_example(url: &str, out: &mut impl Write) -> io::Result<()> {
    if url.is_empty() {
        return Ok(());
    }
    if !url.starts_with("http://") && !url.starts_with("https://") {
        return writeln!(out, "{:10}  at {}", "", Printable(url));
    }
    // Shells differ on what a backslash means in quotes.
    let url = Printable(url).to_string().replace('\\', "%5C");
    let quoted = url.replace('\'', r"'\''");
    writeln!(out, "{:10}  camod fetch '{quoted}'", "")
}

pub(super) fn as_json(summary: &Summary) -> Value {
    let mut failures = Vec::new();
    for (site, row) in summary.failures.top(MAX_JSON_ROWS, Weight::Requests) {
        let cause = commonest_cause(summary, site);
        failures.push(json!({
            "site": site, "failures": row.count.requests,
            "cause": cause.text, "cause_failures": cause.count, "example": or_null(cause.example),
        }));
    }
    let cache = cache_share(&summary.cache).map(|(requests, bytes)| {
        let verdicts = by_bytes("verdict", &summary.cache);
        json!({"share_of_requests": requests, "share_of_bytes": bytes, "verdicts": verdicts})
    });
    json!({
        "requests": summary.all.requests,
        "bytes": summary.all.bytes,
        "failed": summary.failed,
        "bad_signatures": summary.bad_signatures,
        "other_lines": summary.other_lines,
        "from": summary.period.as_ref().map(|(first, _)| first),
        "to": summary.period.as_ref().map(|(_, last)| last),
        "lost_lines": summary.lost_lines,
        "exact": has_all_names(summary) && summary.lost_lines == 0,
        "sites": by_bytes("site", &summary.sites),
        "images": by_bytes("url", &summary.images),
        "failures": failures,
        "referers": by_bytes("host", &summary.referers),
        "would_refuse": {
            "requests": summary.would_refuse,
            "rules": by_requests("rule", "example", &summary.trial_rules, MAX_JSON_ROWS),
            "sites": by_requests("site", "example", &summary.trial_sites, MAX_JSON_ROWS),
        },
        "cache": cache,
        "keys": by_requests("key", "last_used", &summary.keys, MAX_KEYS),
    })
}

fn by_bytes(column: &str, tally: &Tally) -> Vec<Value> {
    let mut rows = Vec::new();
    for (name, row) in tally.top(MAX_JSON_ROWS, Weight::Bytes) {
        let Count { requests, bytes } = row.count;
        rows.push(json!({column: or_null(name), "bytes": bytes, "requests": requests}));
    }
    rows
}

fn by_requests(column: &str, note_column: &str, tally: &Tally, max_rows: usize) -> Vec<Value> {
    let mut rows = Vec::new();
    for (name, row) in tally.top(max_rows, Weight::Requests) {
        let requests = row.count.requests;
        rows.push(json!({column: name, "requests": requests, note_column: or_null(&row.note)}));
    }
    rows
}

fn or_null(text: &str) -> Option<&str> {
    if text.is_empty() { None } else { Some(text) }
}

/// One cause of a site's failures.
#[derive(Default)]
struct Cause<'a> {
    text: &'a str,
    count: u64,
    example: &'a str,
}

/// Of causes that tie, it is the one that sorts first. It is empty if the table has kept none.
fn commonest_cause<'a>(summary: &'a Summary, site: &str) -> Cause<'a> {
    let of_site = summary.causes.rows().filter_map(|(name, row)| {
        Some(Cause {
            text: name.strip_prefix(site)?.strip_prefix(' ')?,
            count: row.count.requests,
            example: &row.note,
        })
    });
    let commonest = of_site.max_by_key(|cause| (cause.count, Reverse(cause.text)));
    commonest.unwrap_or_default()
}

/// The parts of its requests and of their bytes that the cache served. `None` if there is no cache.
fn cache_share(verdicts: &Tally) -> Option<(f64, f64)> {
    let mut all = Count::default();
    let mut saved = Count::default();
    for (verdict, row) in verdicts.rows() {
        all += row.count;
        if verdict.parse().is_ok_and(CacheVerdict::is_saving) {
            saved += row.count;
        }
    }
    if all.requests == 0 {
        return None;
    }
    Some((
        share(saved.requests, all.requests),
        share(saved.bytes, all.bytes),
    ))
}

fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

fn has_all_names(summary: &Summary) -> bool {
    let tables = [
        &summary.sites,
        &summary.images,
        &summary.failures,
        &summary.causes,
        &summary.referers,
        &summary.keys,
        &summary.trial_rules,
        &summary.trial_sites,
    ];
    tables.into_iter().all(Tally::is_exact)
}

/// A logged time without its fraction of a second.
fn to_seconds(time: &str) -> String {
    match time.split_once('.') {
        Some((whole, _)) => format!("{}Z", Printable(whole)),
        None => Printable(time).to_string(),
    }
}
