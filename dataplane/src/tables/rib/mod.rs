//! The RIB: every owner's route to each destination, and the choice of the best.
//!
//! The best is kept only in the FIB, where its next-hop group names its owner, so a destination with
//! one candidate costs nothing here. A loser keeps its group too: its next hops are then resolved
//! already when it takes over.

mod owners;

use std::collections::BTreeMap;
use std::ops::Bound;

use ipnet::IpNet;
use xtr_model::{EidAddress, NegativeAction};

pub use self::owners::{MAX_OWNERS, OwnerId, Owners};
use super::next_hops::{GroupKey, Kind, NextHopWriter};
use super::{Route, TableId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Destination {
    Eid(TableId, EidAddress),
    /// Routes to outside routers compete only with each other: a border's default route must not
    /// hide the misses that make it look the fabric's hosts up.
    Outside(TableId, IpNet),
}

impl Destination {
    pub fn table(self) -> TableId {
        let (Self::Eid(table, _) | Self::Outside(table, _)) = self;
        table
    }
}

/// A route of an earlier class wins, whatever the distances.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    /// It says where packets go, or that they must go nowhere.
    Definite,
    /// It says only that its owner does not know.
    Negative,
    /// A static mapping with `lookup` hops, which the agent installs again with those looked up.
    Unresolved,
    /// It stands in for the hosts of a subnet that no route names.
    Connected,
}

impl Class {
    fn of(key: &GroupKey) -> Self {
        use NegativeAction::{AuthFailure, Drop, PolicyDenied};
        let has_lookup = || key.locators.iter().flat_map(|it| &it.locator.path).any(|it| it.lookup);
        match key.action {
            _ if key.owner == OwnerId::CONNECTED => Self::Connected,
            None if key.owner == OwnerId::STATIC && has_lookup() => Self::Unresolved,
            None => Self::Definite,
            // A MAC that was learned from traffic beats even a denial.
            Some(Drop | PolicyDenied | AuthFailure) if key.kind != Kind::Bridged => Self::Definite,
            Some(_) => Self::Negative,
        }
    }
}

#[derive(Default)]
pub struct Rib {
    pub owners: Owners,
    losers: BTreeMap<(Destination, OwnerId), Route>,
}

impl Rib {
    /// The lowest wins. A tie goes by name, so that no restart changes the outcome.
    fn rank(&self, key: &GroupKey) -> (Class, u32, bool, &str) {
        let owner = self.owners.get(key.owner);
        (Class::of(key), owner.distance, key.owner.is_on_channel(), &owner.name)
    }

    /// Why the first of two routes wins, in words.
    pub fn reason(&self, winner: &GroupKey, loser: &GroupKey) -> String {
        let ((class, distance, ..), (its_class, its_distance, ..)) =
            (self.rank(winner), self.rank(loser));
        match its_class {
            _ if class == its_class && distance == its_distance => {
                format!("both have distance {distance}, and a tie goes to static, then by name")
            }
            _ if class == its_class => format!("distance {distance} beats {its_distance}"),
            Class::Unresolved => "its `lookup` hops are looked up".to_owned(),
            _ => "a negative mapping yields to any that is not".to_owned(),
        }
    }

    pub fn losers(&self, at: Destination) -> impl Iterator<Item = (OwnerId, Route)> {
        let all = self.losers.range((at, OwnerId(0))..=(at, OwnerId(u8::MAX)));
        all.map(|(&(_, owner), &route)| (owner, route))
    }

    /// The next destination that has more than one candidate.
    pub fn contested_after(&self, after: Option<Destination>) -> Option<Destination> {
        let start = after.map_or(Bound::Unbounded, |at| Bound::Excluded((at, OwnerId(u8::MAX))));
        self.losers.range((start, Bound::Unbounded)).next().map(|(&(at, _), _)| at)
    }

    /// One owner's route, given what the FIB has there.
    pub fn candidate(
        &self,
        (at, installed): (Destination, Route),
        owner: OwnerId,
        groups: &NextHopWriter,
    ) -> Route {
        if groups.key(installed).is_some_and(|key| key.owner == owner) {
            return installed;
        }
        self.losers.get(&(at, owner)).copied().unwrap_or(Route::NONE)
    }

    /// Makes `route` the owner's candidate, or withdraws that with [`Route::NONE`], and returns
    /// what the FIB should have in place of `installed`.
    pub fn elect(
        &mut self,
        (at, installed): (Destination, Route),
        (owner, route): (OwnerId, Route),
        groups: &NextHopWriter,
    ) -> Route {
        match groups.key(installed) {
            Some(key) if key.owner != owner => drop(self.losers.insert((at, key.owner), installed)),
            Some(_) if self.losers(at).next().is_some() => {}
            _ => return route,
        }
        if route == Route::NONE {
            self.losers.remove(&(at, owner));
        } else {
            self.losers.insert((at, owner), route);
        }
        let rank = |&(_, route): &(_, Route)| groups.key(route).map(|key| self.rank(key));
        let best = self.losers(at).min_by_key(rank);
        best.and_then(|(owner, _)| self.losers.remove(&(at, owner))).unwrap_or(Route::NONE)
    }
}
