//! What may go ahead at each level of use. Pure.
//!
//! The room is what the program and the rules leave of the budget. From the bottom up:
//!
//! | Level | Beyond it |
//! | --- | --- |
//! | Transfers hold half of the room | No buffer grows |
//! | All but the waiting room is in use | What can be had again gives way. Then new transfers wait |
//! | Half of the waiting room is in use | New connections wait in the lobby, which takes less |
//! | Nearly all is in use | New requests cannot even wait, and only health checks are served |
//! | All is in use | Only a few more connections are let in, for health checks |
//!
//! A third of the room is always kept for transfers, so that those who wait cannot crowd out the
//! work that they wait for. Where slow clients have taken that, a few fetches at a time still start.

use strum::{EnumCount, IntoStaticStr, VariantArray};

/// The room that is assumed however little is left.
const MIN_ROOM: usize = 4 << 20;
/// The least waiting room, where the room allows that. About a thousand requests fit in it.
const MIN_WAITING_ROOM: usize = 16 << 20;
/// What the requests hold that the lobby keeps in line. It is that of 16.
const MIN_LINE: usize = 48 << 10;
/// What is set aside for the fetches that may start however many wait. It is that of 16.
const MIN_STARTING: usize = 512 << 10;

/// What memory is held for. The names are those of the metric.
#[derive(Clone, Copy, Debug, PartialEq, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Use {
    /// Code, and all else that the meter finds.
    Program,
    Rules,
    Cache,
    /// What the cache remembers of fetches that stored nothing.
    Outcomes,
    IdleConnections,
    Sessions,
    Names,
    /// Clients' connections, and the requests on them.
    Clients,
    /// Requests that wait for their turn.
    Waiting,
    Fetches,
    /// What is set aside for sending the bodies of fetches that have no headers yet.
    Starting,
    /// The kernel's queues, and what waits to enter them.
    Sockets,
}

/// The uses that can be had again, each with the part of the room that it never gives up, as a divisor.
/// So a pixel's floor still holds under load, and a busy origin's connection is still reused.
const RECOVERABLE: [(Use, usize); 4] = [
    (Use::Cache, 32),
    (Use::IdleConnections, 128),
    (Use::Sessions, 128),
    (Use::Names, 128),
];

/// The use of the budget at one moment.
pub(crate) struct Levels {
    pub(super) limit: usize,
    pub(super) used: [usize; Use::COUNT],
}

impl Levels {
    pub(super) fn of(&self, purpose: Use) -> usize {
        self.used.get(purpose as usize).copied().unwrap_or(0)
    }

    pub(super) fn room(&self) -> usize {
        self.limit.saturating_sub(self.fixed()).max(MIN_ROOM)
    }

    /// Whether buffers may grow by so much.
    pub(super) fn allows_growth(&self, bytes: usize) -> bool {
        self.transfers() + bytes <= self.room() / 2
            && self.drawn(bytes) <= self.room() - self.waiting_room() / 2
    }

    /// Whether a transfer leaves the waiting room free.
    pub(super) fn is_ample_for(&self, bytes: usize) -> bool {
        self.drawn(bytes) <= self.room() - self.waiting_room()
    }

    pub(super) fn allows_transfer(&self, bytes: usize) -> bool {
        self.is_ample_for(bytes)
            || self.transfers() + bytes <= self.kept_for_transfers()
            || self.is_held_up_by_line(bytes)
    }

    /// Whether few fetches are starting, and only the requests that wait leave no room for another.
    fn is_held_up_by_line(&self, bytes: usize) -> bool {
        let requests = self.of(Use::Clients) + self.of(Use::Waiting);
        self.of(Use::Waiting) > 0
            && self.of(Use::Starting) < MIN_STARTING
            && self.drawn(bytes) - requests <= self.room() - self.waiting_room()
            && self.drawn(bytes) <= self.room() - self.waiting_room() / 4
    }

    pub(super) fn has_short_line(&self) -> bool {
        self.drawn(0) <= self.room() - self.waiting_room() / 2
    }

    /// Whether a connection may leave the lobby. Those who stay there must not keep the line empty.
    pub(super) fn allows_entry(&self) -> bool {
        self.has_short_line() || self.of(Use::Waiting) < MIN_LINE
    }

    pub(super) fn allows_request(&self) -> bool {
        self.drawn(0) <= self.room() - self.waiting_room() / 8
    }

    pub(super) fn allows_connection(&self) -> bool {
        self.drawn(0) <= self.room()
    }

    /// Whether the rules that are charged would leave room to serve.
    pub(super) fn could_hold_rules(&self) -> bool {
        self.fixed() + MIN_ROOM <= self.limit
    }

    /// Whether they fit beside what is being served. A few always do, so that no load holds up a takedown.
    pub(super) fn allows_rules(&self) -> bool {
        self.total() <= self.limit || self.of(Use::Rules) <= MIN_ROOM / 4
    }

    /// The most that the cache may hold now.
    pub(crate) fn for_cache(&self) -> usize {
        let others = self.drawn(0) - self.of(Use::Cache);
        let left = (self.room() - self.waiting_room()).saturating_sub(others);
        left.max(self.kept_by(Use::Cache))
    }

    /// The uses that may give way, from the one that is furthest over what it keeps.
    pub(super) fn in_order_of_surplus(&self) -> impl Iterator<Item = Use> {
        let mut uses = RECOVERABLE;
        uses.sort_by_key(|&(purpose, share)| self.of(purpose).saturating_mul(share));
        let uses = uses.into_iter().rev().map(|(purpose, _)| purpose);
        uses.filter(|&purpose| self.of(purpose) > self.kept_by(purpose))
    }

    pub(super) fn total(&self) -> usize {
        self.used.iter().sum()
    }

    /// What a use keeps under any load.
    pub(crate) fn kept_by(&self, purpose: Use) -> usize {
        let entry = RECOVERABLE.iter().find(|(other, _)| *other == purpose);
        entry.map_or(0, |(_, share)| self.room() / share)
    }

    fn fixed(&self) -> usize {
        self.of(Use::Program) + self.of(Use::Rules)
    }

    fn transfers(&self) -> usize {
        self.of(Use::Fetches) + self.of(Use::Starting) + self.of(Use::Sockets)
    }

    /// How much of the room would be taken, were transfers to hold `more`.
    fn drawn(&self, more: usize) -> usize {
        let others = self.total() - self.fixed() - self.transfers();
        others + (self.transfers() + more).max(self.kept_for_transfers())
    }

    fn kept_for_transfers(&self) -> usize {
        self.room() / 3
    }

    fn waiting_room(&self) -> usize {
        let eighth = self.room() / 8;
        MIN_WAITING_ROOM.clamp(eighth, 3 * eighth)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    /// A room of 96 MiB, whose waiting room is 16, with these further MiB in use.
    fn with(uses: &[(Use, usize)]) -> Levels {
        let mut used = [0; Use::COUNT];
        for &(purpose, mib) in [(Use::Program, 10), (Use::Rules, 22)].iter().chain(uses) {
            used[purpose as usize] += mib * MIB;
        }
        let limit = 128 * MIB;
        Levels { limit, used }
    }

    #[test]
    fn growth_stops_first_then_transfers_then_requests_then_connections() {
        for (mib, allowed) in [(47, 4), (48, 3), (79, 3), (80, 2), (95, 1), (97, 0)] {
            let levels = with(&[(Use::Fetches, 20), (Use::Sockets, mib - 20)]);
            let steps = [
                levels.allows_connection(),
                levels.allows_request(),
                levels.allows_transfer(1),
                levels.allows_growth(1),
            ];
            assert_eq!(steps, [1, 2, 3, 4].map(|step| step <= allowed), "{mib}");
        }
    }

    #[test]
    fn those_who_wait_leave_a_third_for_transfers() {
        assert!(with(&[(Use::Waiting, 62)]).allows_request());
        let crowded = with(&[(Use::Waiting, 63)]);
        assert!(!crowded.allows_request());
        assert!(crowded.allows_transfer(32 * MIB) && !crowded.allows_transfer(33 * MIB));
    }

    #[test]
    fn a_few_fetches_start_beside_slow_clients_however_many_wait() {
        let allows = |slow, starting| {
            with(&[
                (Use::Sockets, slow),
                (Use::Starting, starting),
                (Use::Waiting, 10),
                (Use::Clients, 20),
            ])
            .allows_transfer(1)
        };
        assert!(allows(60, 0) && !allows(60, 1) && !allows(62, 0));
    }

    #[test]
    fn a_full_lobby_still_feeds_an_empty_line() {
        assert!(with(&[(Use::Clients, 55), (Use::Waiting, 1)]).allows_entry());
        assert!(!with(&[(Use::Clients, 56), (Use::Waiting, 1)]).allows_entry());
        assert!(with(&[(Use::Clients, 62)]).allows_entry());
    }

    #[test]
    fn the_cache_gets_what_is_left_and_keeps_a_little_under_any_load() {
        assert_eq!(with(&[(Use::Cache, 5)]).for_cache(), 48 * MIB);
        assert_eq!(with(&[(Use::Fetches, 60)]).for_cache(), 20 * MIB);
        assert_eq!(with(&[(Use::Fetches, 90)]).for_cache(), 3 * MIB);
        let levels = with(&[(Use::Cache, 10), (Use::Sessions, 3), (Use::Names, 1)]);
        let order: Vec<_> = levels.in_order_of_surplus().collect();
        assert_eq!(order, [Use::Sessions, Use::Cache, Use::Names]);
        assert_eq!(with(&[(Use::Cache, 3)]).in_order_of_surplus().count(), 0);
    }

    #[test]
    fn rules_must_leave_room_for_what_is_being_served() {
        assert!(with(&[(Use::Rules, 92)]).could_hold_rules());
        assert!(!with(&[(Use::Rules, 93)]).could_hold_rules());
        assert!(with(&[(Use::Rules, 50), (Use::Fetches, 46)]).allows_rules());
        assert!(!with(&[(Use::Rules, 50), (Use::Fetches, 50)]).allows_rules());
    }
}
