//! A summary as tables for people, or as JSON for programs.

use std::io::{self, Write};

use bytesize::ByteSize;
use serde_json::{Value, json};

use super::summary::Summary;
use super::tally::{Row, Tally, Weight};
use crate::cli::output::counted;
use crate::util::Printable;

/// The limits on a table's rows, in text and in JSON.
const MAX_PRINTED_ROWS: usize = 10;
const MAX_JSON_ROWS: usize = 100;
/// The limit on the keys that are listed, which is above that on a key file.
const MAX_KEYS: usize = 1000;
/// The verdicts under which an origin sent no body for the request.
const SAVING_VERDICTS: [&str; 4] = ["hit", "stale", "collapsed", "revalidated"];

/// A site's failures, and the commonest of them.
struct Failures<'a> {
    site: &'a str,
    count: u64,
    cause: &'a str,
    cause_count: u64,
    example: &'a str,
}

pub(super) fn write_tables(summary: &Summary, out: &mut impl Write) -> io::Result<()> {
    let Summary {
        all,
        failed,
        bad_signatures,
        other_lines,
        ..
    } = summary;
    let requests = counted(all.requests, "request");
    write!(out, "{requests}, {}", ByteSize(all.bytes))?;
    if let Some([first, last]) = &summary.period {
        write!(out, ", from {} to {}", to_seconds(first), to_seconds(last))?;
    }
    writeln!(
        out,
        "\n{} failed, {} had a wrong signature, and camod skipped {}.",
        counted(failed, "image"),
        counted(bad_signatures, "request"),
        counted(other_lines, "other line"),
    )?;
    if !is_exact(summary) {
        writeln!(
            out,
            "There were too many names to keep all, so a count may be a little low."
        )?;
    }
    write_by_bytes("Sites by bytes", "SITE", &summary.sites, all, out)?;
    write_by_bytes("Images by bytes", "URL", &summary.images, all, out)?;
    if *failed > 0 {
        writeln!(
            out,
            "\nSites by failures\n{:>10}  SITE, COMMONEST CAUSE AND EXAMPLE",
            "FAILURES"
        )?;
    }
    for it in failures(summary, MAX_PRINTED_ROWS) {
        let (site, cause) = (Printable(it.site), Printable(it.cause));
        writeln!(
            out,
            "{:>10}  {site}\n{:10}  {} × {cause}",
            it.count, "", it.cause_count
        )?;
        write_example(it.example, out)?;
    }
    for (column, tally) in [
        ("rule", &summary.trial_rules),
        ("site", &summary.trial_sites),
    ] {
        if let count @ 1.. = summary.would_refuse {
            let head = format!("{:>10}  {} AND EXAMPLE", "REQUESTS", column.to_uppercase());
            writeln!(
                out,
                "\nReport-only lists would refuse {count} of the requests, by {column}\n{head}"
            )?;
        }
        for (name, row) in tally.sorted(Weight::Requests).iter().take(MAX_PRINTED_ROWS) {
            writeln!(out, "{:>10}  {}", row.requests, Printable(name))?;
            write_example(&row.note, out)?;
        }
    }
    write_by_bytes(
        "Referring hosts by bytes",
        "HOST",
        &summary.referers,
        all,
        out,
    )?;
    if let Some([requests, bytes]) = cache_share(&summary.cache) {
        let [requests, bytes] = [requests, bytes].map(|share| 100.0 * share);
        let title = format!(
            "The cache served {requests:.1}% of its requests and {bytes:.1}% of their bytes"
        );
        write_by_bytes(&title, "VERDICT", &summary.cache, all, out)?;
    }
    let keys = summary.keys.sorted(Weight::Requests);
    if !keys.is_empty() {
        writeln!(
            out,
            "\nRequests by key\n{:>10}  {:20}  KEY",
            "REQUESTS", "LAST USED"
        )?;
    }
    keys.iter().take(MAX_KEYS).try_for_each(|(key, row)| {
        writeln!(
            out,
            "{:>10}  {:20}  {}",
            row.requests,
            to_seconds(&row.note),
            Printable(key)
        )
    })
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
    writeln!(
        out,
        "{:10}  camod fetch '{}'",
        "",
        url.replace('\'', r"'\''")
    )
}

/// Prints a table. The name is the last column, so that its text cannot pass for another.
fn write_by_bytes(
    title: &str,
    column: &str,
    tally: &Tally,
    all: &Row,
    out: &mut impl Write,
) -> io::Result<()> {
    let rows = tally.sorted(Weight::Bytes);
    if !rows.is_empty() {
        writeln!(
            out,
            "\n{title}\n{:>10}  {:>6}  {:>10}  {column}",
            "BYTES", "SHARE", "REQUESTS"
        )?;
    }
    rows.iter()
        .take(MAX_PRINTED_ROWS)
        .try_for_each(|&(name, row)| {
            let (size, share) = (
                ByteSize(row.bytes).to_string(),
                100.0 * share(row.bytes, all.bytes),
            );
            let name = Printable(if name.is_empty() { "(none)" } else { name });
            writeln!(
                out,
                "{size:>10}  {share:5.1}%  {:>10}  {name}",
                row.requests
            )
        })
}

pub(super) fn as_json(summary: &Summary) -> Value {
    let text = |text: &str| Value::from((!text.is_empty()).then_some(text));
    let by_bytes = |column: &str, tally: &Tally| {
        let rows = tally.sorted(Weight::Bytes).into_iter().take(MAX_JSON_ROWS);
        Value::from_iter(rows.map(
            |(name, row)| json!({column: text(name), "bytes": row.bytes, "requests": row.requests}),
        ))
    };
    let on_trial = |column: &str, tally: &Tally| {
        let rows = tally
            .sorted(Weight::Requests)
            .into_iter()
            .take(MAX_JSON_ROWS);
        Value::from_iter(rows.map(|(name, row)| {
            let (requests, example) = (row.requests, text(&row.note));
            json!({column: name, "requests": requests, "example": example})
        }))
    };
    let failures = failures(summary, MAX_JSON_ROWS).into_iter().map(|it| {
        json!({
            "site": it.site, "failures": it.count,
            "cause": it.cause, "cause_failures": it.cause_count, "example": text(it.example),
        })
    });
    let cache = cache_share(&summary.cache).map(|[requests, bytes]| {
        let verdicts = by_bytes("verdict", &summary.cache);
        json!({"share_of_requests": requests, "share_of_bytes": bytes, "verdicts": verdicts})
    });
    let keys = summary
        .keys
        .sorted(Weight::Requests)
        .into_iter()
        .take(MAX_KEYS);
    let keys = keys.map(
        |(key, row)| json!({"key": key, "requests": row.requests, "last_used": text(&row.note)}),
    );
    json!({
        "requests": summary.all.requests,
        "bytes": summary.all.bytes,
        "failed": summary.failed,
        "bad_signatures": summary.bad_signatures,
        "other_lines": summary.other_lines,
        "from": summary.period.as_ref().map(|[first, _]| first),
        "to": summary.period.as_ref().map(|[_, last]| last),
        "exact": is_exact(summary),
        "sites": by_bytes("site", &summary.sites),
        "images": by_bytes("url", &summary.images),
        "failures": Value::from_iter(failures),
        "referers": by_bytes("host", &summary.referers),
        "would_refuse": {
            "requests": summary.would_refuse,
            "rules": on_trial("rule", &summary.trial_rules),
            "sites": on_trial("site", &summary.trial_sites),
        },
        "cache": cache,
        "keys": Value::from_iter(keys),
    })
}

fn failures(summary: &Summary, max_rows: usize) -> Vec<Failures<'_>> {
    let causes = summary.causes.sorted(Weight::Requests);
    let sites = summary
        .failures
        .sorted(Weight::Requests)
        .into_iter()
        .take(max_rows);
    Vec::from_iter(sites.map(|(site, row)| {
        let commonest = (causes.iter())
            .find_map(|(name, row)| Some((name.strip_prefix(site)?.strip_prefix(' ')?, row)));
        Failures {
            site,
            count: row.requests,
            cause: commonest.map_or("", |(cause, _)| cause),
            cause_count: commonest.map_or(0, |(_, row)| row.requests),
            example: commonest.map_or("", |(_, row)| &row.note),
        }
    }))
}

/// The parts of its requests and of their bytes that the cache served. `None` if there is no cache.
fn cache_share(verdicts: &Tally) -> Option<[f64; 2]> {
    let rows = verdicts.sorted(Weight::Requests);
    let part = |of: fn(&Row) -> u64| {
        let saved = SAVING_VERDICTS.iter().filter_map(|name| verdicts.get(name));
        let all = rows.iter().map(|(_, row)| of(row));
        share(
            saved.map(of).fold(0, u64::saturating_add),
            all.fold(0, u64::saturating_add),
        )
    };
    (!rows.is_empty()).then(|| [part(|row| row.requests), part(|row| row.bytes)])
}

fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

fn is_exact(it: &Summary) -> bool {
    let tables = [
        &it.sites,
        &it.images,
        &it.failures,
        &it.causes,
        &it.referers,
        &it.keys,
        &it.trial_rules,
        &it.trial_sites,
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
