//! Adding a batch to the tables, and keeping them small.

use rusqlite::{Connection, OptionalExtension, Result, params};

use super::batch::{Batch, BatchEntry, RobotEvent};
use crate::robots::bans::MAX_BANS;
use crate::robots::clock::Milliseconds;

pub(super) const DAY: Milliseconds = 24 * 3600 * 1000;
/// How long a row is kept after its agent was last seen.
const LIFETIME: Milliseconds = 30 * DAY;
/// The limit on rows of `visits`, each of which is one agent at one address.
pub(super) const MAX_VISITS: u32 = 20_000;

pub(super) fn batch(ledger: &Connection, batch: &Batch) -> Result<()> {
    for entry in &batch.entries {
        add(ledger, entry)?;
    }
    let mut ban = ledger.prepare_cached("INSERT OR REPLACE INTO bans VALUES (?1, ?2)")?;
    for (address, until) in &batch.bans {
        ban.execute(params![address.to_string(), until])?;
    }
    trim(ledger)
}

pub(super) fn shorten_bans(ledger: &Connection, latest_end: Milliseconds) -> Result<()> {
    ledger
        .execute("UPDATE bans SET until = ?1 WHERE until > ?1", [latest_end])
        .map(drop)
}

pub(super) fn expire(ledger: &Connection, now: Milliseconds) -> Result<()> {
    ledger.execute("DELETE FROM bans WHERE until <= ?1", [now])?;
    ledger.execute("DELETE FROM visits WHERE last_seen < ?1", [now - LIFETIME])?;
    forget_agents_without_visits(ledger)
}

fn add(ledger: &Connection, entry: &BatchEntry) -> Result<()> {
    let BatchEntry {
        observation,
        count,
        last,
        ..
    } = entry;
    let address = observation
        .address
        .map(|address| address.to_string())
        .unwrap_or_default();
    let known: Option<(i64, bool)> = ledger
        .prepare_cached(
            "SELECT id, told_to_stay_out FROM agents JOIN visits ON agent = id WHERE name = ?1 AND address = ?2",
        )?
        .query_row([&*observation.agent, &address], |row| row.try_into())
        .optional()?;
    let (agent, was_told) = match known {
        Some(known) => known,
        None if observation.may_be_a_person => return Ok(()),
        None => introduce(ledger, entry, &address)?,
    };
    let (is_request, is_read, is_turned_away) = match observation.event {
        RobotEvent::ReadRobotsTxt { stay_out } => {
            // Being allowed at one address does not undo a `Disallow: /` that was read at another.
            ledger.prepare_cached("UPDATE agents SET told_to_stay_out = ?2 WHERE id = ?1 AND (?2 OR (
                         SELECT last_turned_away NOTNULL FROM visits WHERE agent = ?1 AND address = ?3
                     ))")?.execute(params![agent, stay_out, address])?;
            (false, true, stay_out)
        }
        RobotEvent::Requested => (true, false, false),
        RobotEvent::Refused | RobotEvent::Trespassed | RobotEvent::FellIntoTrap => {
            (true, false, true)
        }
    };
    let count_if = |condition: bool| count * u32::from(condition);
    ledger
        .prepare_cached(
            "UPDATE visits SET last_seen = max(last_seen, ?3), requests = requests + ?4, refusals = refusals + ?5,
                 robots_txt_reads = robots_txt_reads + ?6, trespasses = trespasses + ?7, trap_hits = trap_hits + ?8,
                 last_turned_away = coalesce(?9, last_turned_away)
             WHERE agent = ?1 AND address = ?2",
        )?
        .execute(params![
            agent,
            address,
            last,
            count_if(is_request),
            count_if(is_request && is_turned_away),
            count_if(is_read),
            count_if(observation.event == RobotEvent::Trespassed && was_told),
            count_if(observation.event == RobotEvent::FellIntoTrap),
            is_turned_away.then_some(last),
        ])?;
    Ok(())
}

/// Adds the row of an agent at a new address. A new name at an address that was turned away within
/// a day is taken for the same robot.
fn introduce(ledger: &Connection, entry: &BatchEntry, address: &str) -> Result<(i64, bool)> {
    let (agent, was_told) = ledger
        .prepare_cached(
            "INSERT INTO agents (name) VALUES (?1)
             ON CONFLICT (name) DO UPDATE SET name = name RETURNING id, told_to_stay_out",
        )?
        .query_row([&*entry.observation.agent], |row| row.try_into())?;
    let predecessor: Option<i64> = ledger
        .prepare_cached(
            "UPDATE visits SET other_agent = ?1 WHERE address = ?2 AND agent = (
                 SELECT agent FROM visits WHERE address = ?2 AND address != '' AND last_turned_away > ?3
                 ORDER BY last_turned_away DESC LIMIT 1
             ) RETURNING agent",
        )?
        .query_row(params![agent, address, entry.first - DAY], |row| row.get(0))
        .optional()?;
    ledger
        .prepare_cached("INSERT INTO visits (agent, address, first_seen, last_seen, other_agent) VALUES (?1, ?2, ?3, ?3, ?4)")?
        .execute(params![agent, address, entry.first, predecessor])?;
    Ok((agent, was_told))
}

/// Deletes the rows beyond the limits. Agents that were seen once go first, so that a flood of
/// made-up names does not push out real robots.
fn trim(ledger: &Connection) -> Result<()> {
    let (visits, bans): (u32, u32) = ledger.query_row(
        "SELECT (SELECT count(*) FROM visits), (SELECT count(*) FROM bans)",
        [],
        |row| row.try_into(),
    )?;
    if visits > MAX_VISITS {
        ledger.execute(
            "DELETE FROM visits WHERE (agent, address) IN (
                 SELECT agent, address FROM visits ORDER BY requests + robots_txt_reads > 1, last_seen LIMIT ?1
             )",
            [visits - MAX_VISITS / 10 * 9],
        )?;
        forget_agents_without_visits(ledger)?;
    }
    if let Some(surplus @ 1..) = bans.checked_sub(MAX_BANS as u32) {
        ledger.execute(
            "DELETE FROM bans WHERE address IN (SELECT address FROM bans ORDER BY until LIMIT ?1)",
            [surplus],
        )?;
    }
    Ok(())
}

fn forget_agents_without_visits(ledger: &Connection) -> Result<()> {
    ledger.execute_batch("DELETE FROM agents WHERE id NOT IN (SELECT agent FROM visits)")
}
