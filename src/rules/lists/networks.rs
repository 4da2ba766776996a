//! The addresses and networks of lists, sorted for a binary search.

use std::cmp::Reverse;
use std::net::IpAddr;

use crate::net::Network;
use crate::rules::rule::RuleLocation;

/// A set of networks.
#[derive(Default)]
pub(super) struct NetworkSet {
    ipv4: Ranges<u32>,
    ipv6: Ranges<u128>,
}

/// The first and the last address of each network of one family.
#[derive(Default)]
struct Ranges<T>(Vec<(T, T, RuleLocation)>);

impl NetworkSet {
    pub(super) fn size(&self) -> usize {
        size_of_val(&*self.ipv4.0) + size_of_val(&*self.ipv6.0)
    }

    pub(super) fn add(&mut self, network: Network, source: RuleLocation) {
        match network.ends() {
            (IpAddr::V4(first), IpAddr::V4(last)) => {
                self.ipv4.0.push((first.into(), last.into(), source))
            }
            (IpAddr::V6(first), IpAddr::V6(last)) => {
                self.ipv6.0.push((first.into(), last.into(), source))
            }
            _ => {}
        }
    }

    pub(super) fn flush(&mut self) {
        self.ipv4.sort();
        self.ipv6.sort();
    }

    pub(super) fn find(&self, address: IpAddr) -> Option<RuleLocation> {
        match address.to_canonical() {
            IpAddr::V4(address) => self.ipv4.find(address.into()),
            IpAddr::V6(address) => self.ipv6.find(address.into()),
        }
    }
}

impl<T: Copy + Ord> Ranges<T> {
    /// Leaves ranges that do not overlap. Two networks overlap only if one holds the other.
    fn sort(&mut self) {
        self.0
            .sort_unstable_by_key(|&(first, last, source)| (first, Reverse(last), source));
        self.0.dedup_by(|inner, outer| inner.0 <= outer.1);
        self.0.shrink_to_fit();
    }

    fn find(&self, address: T) -> Option<RuleLocation> {
        let index = self.0.partition_point(|&(_, last, _)| last < address);
        let &(first, _, source) = self.0.get(index)?;
        (first <= address).then_some(source)
    }
}
