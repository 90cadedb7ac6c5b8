//! Chooses among a mapping's locators and paths, and builds the [`Target`] for them.

use ahash::{AHashMap, AHashSet};
use xtr_model::channel::Nonce;
use xtr_model::{Hop, Locator, NegativeAction, Rloc};
use xtr_wire::hints::Hints;
use xtr_wire::tunnel::Format;

use super::target::{Branch, Feed, NextHop, Reachability, Target, Tunnel};
use super::target_writer::{Kind, Recipe};
use super::{TableId, Topology};

/// What is known of the tunnel ends.
#[derive(Default)]
pub struct Peers {
    pub own: Vec<Rloc>,
    /// Of each that is in use.
    pub reachability: AHashMap<Rloc, Reachability>,
    /// Those that the control plane found not to answer.
    pub down: AHashSet<Rloc>,
    pub nonces: AHashMap<Rloc, Nonce>,
    pub sites: AHashMap<TableId, SiteStatus>,
}

impl Peers {
    pub fn without_route(&self) -> impl Iterator<Item = Rloc> {
        let lost = self.reachability.iter().filter(|(_, state)| **state == Reachability::NoRoute);
        lost.map(|(&rloc, _)| rloc)
    }
}

/// What LISP headers say of this node's own site.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SiteStatus {
    pub status_bits: Option<u32>,
    pub version: Option<u16>,
}

pub struct Choice<'a> {
    pub topology: &'a Topology,
    pub peers: &'a Peers,
    pub recipe: &'a Recipe,
}

/// A locator, and where this node sends its packets.
#[derive(Clone, Copy)]
struct Way<'a> {
    locator: &'a Locator,
    next: Rloc,
    /// The lowest is used. A locator that is down is a last resort, since its node may well forward
    /// while its agent is silent. A hop stays on its own paths, or the ITR's choice would be undone.
    rank: (IsDown, IsOffPath, u8),
}

type IsDown = bool;
type IsOffPath = bool;

impl<'a> Choice<'a> {
    pub fn target(&self) -> Target {
        let recipe = self.recipe;
        let ways = || recipe.locators.iter().filter_map(|locator| self.way(locator));
        let is_nowhere = ways().next().is_none();
        match (recipe.kind, recipe.action) {
            (Kind::Outside { is_default }, _) => Target::Outside {
                next_hops: recipe.locators.iter().map(|router| router.address).collect(),
                is_default,
            },
            (Kind::Connected(segment), _) => Target::Connected(segment),
            (Kind::InSubnet(segment), action) if action.is_some() || is_nowhere => {
                Target::Connected(segment)
            }
            (Kind::Binding, None) => {
                recipe.mac.map_or(Target::Negative(NegativeAction::NativeForward), Target::Binding)
            }
            (Kind::Binding, Some(action)) => Target::Negative(action),
            (Kind::Replicate, _) => {
                Target::Replicate(ways().filter_map(|way| self.first_tunnel(way.next)).collect())
            }
            (Kind::Tree, _) => self.tree(ways()),
            (_, Some(action)) if is_nowhere => Target::Negative(action),
            _ => self.carry(self.guard(self.select(ways().collect()))),
        }
    }

    /// `None` for a locator that ends here, or whose next hop has yet to be looked up.
    fn way(&self, locator: &'a Locator) -> Option<Way<'a>> {
        let hops = locator.hops_after(&self.peers.own);
        let known = || hops.iter().take_while(|hop| !hop.lookup).map(|hop| hop.address);
        let is_down = |rloc: &Rloc| self.peers.down.contains(rloc);
        let has_way = |rloc: &Rloc| {
            !matches!(self.reachability(*rloc), Reachability::NoRoute | Reachability::Silent)
        };
        let next = (known().filter(has_way).min_by_key(is_down)).or_else(|| known().next())?;
        let rank = (is_down(&next), !locator.visits(&self.peers.own), locator.priority);
        (!locator.has_loop()).then_some(Way { locator, next, rank })
    }

    /// Uses the best rank that has a way out, and waits for it rather than use a worse one.
    fn select(&self, mut ways: Vec<Way<'_>>) -> Target {
        ways.retain(|way| way.locator.priority != Locator::UNUSABLE);
        ways.sort_by_key(|way| (way.rank, way.next));
        let is = |state: Reachability| move |way: &Way<'_>| *self.reachability(way.next) == state;
        for equals in ways.chunk_by(|left, right| left.rank == right.rank) {
            let ready = || equals.iter().filter(|way| !self.next_hops(way.next).is_empty());
            let unweighted = ready().all(|way| way.locator.weight == 0);
            let mut tunnels = Vec::new();
            for way in ready().filter(|way| unweighted || way.locator.weight > 0) {
                let hops = self.next_hops(way.next);
                let per_weight = f64::from(way.locator.weight.max(1))
                    / hops.iter().map(|hop| f64::from(hop.weight)).sum::<f64>();
                let share =
                    |hop| Some((self.tunnel(way.next, hop)?, per_weight * f64::from(hop.weight)));
                tunnels.extend(hops.iter().filter_map(share));
            }
            if !tunnels.is_empty() {
                return Target::weighted(tunnels);
            }
            if equals.iter().any(is(Reachability::Resolving)) {
                return Target::Resolving;
            }
        }
        if ways.iter().any(is(Reachability::Silent)) {
            Target::Resolving
        } else {
            Target::Unreachable
        }
    }

    fn carry(&self, target: Target) -> Target {
        match self.topology.vrf(self.recipe.table).and_then(|vrf| vrf.carrier) {
            Some(carrier) if target.pick(0).is_some() => Target::Carried(carrier, Box::new(target)),
            _ => target,
        }
    }

    /// Adds the previous-hop check, if the VRF has it and each path through this node allows it.
    fn guard(&self, target: Target) -> Target {
        let vrf = self.topology.vrf(self.recipe.table);
        if !vrf.is_some_and(|vrf| vrf.config.check_previous_hop) || target.pick(0).is_none() {
            return target;
        }
        let ours = self.recipe.locators.iter().filter(|locator| locator.visits(&self.peers.own));
        match ours.map(|locator| self.previous_hops(locator)).collect::<Option<Vec<_>>>() {
            Some(senders) if !senders.is_empty() => {
                Target::Guarded(senders.concat().into(), Box::new(target))
            }
            _ => target,
        }
    }

    /// The hops that may send to this node on a path that visits it. `None` if the path does not
    /// tell: the sender may be an ITR, or a hop that uses an address of another family.
    fn previous_hops(&self, locator: &Locator) -> Option<Vec<Rloc>> {
        let at = locator.path.iter().position(|hop| self.peers.own.contains(&hop.address))?;
        let (before, own) = (&locator.path[..at], locator.path[at].address);
        let senders = &before[before.iter().rposition(|hop| hop.strict)?..];
        let is_known = |hop: &Hop| !hop.lookup && hop.address.is_ipv4() == own.is_ipv4();
        senders.iter().all(is_known).then(|| senders.iter().map(|hop| hop.address).collect())
    }

    /// One branch for each next hop and feed, however many members lie behind it.
    fn tree(&self, ways: impl Iterator<Item = Way<'a>>) -> Target {
        let (mut branches, mut made, mut is_resolving) = (Vec::new(), AHashSet::new(), false);
        for Way { locator, next, .. } in ways {
            is_resolving |= *self.reachability(next) == Reachability::Resolving;
            let mut feeds = vec![Feed::Ports];
            match self.previous_hops(locator) {
                Some(hops) => feeds.extend(hops.into_iter().map(Feed::Hop)),
                None => feeds.extend(locator.visits(&self.peers.own).then_some(Feed::Fabric)),
            }
            for feed in feeds.into_iter().filter(|&feed| made.insert((feed, next))) {
                branches.extend(self.first_tunnel(next).map(|tunnel| Branch { feed, tunnel }));
            }
        }
        // Members that are ready do not wait for one that is not.
        if is_resolving && branches.is_empty() {
            Target::Resolving
        } else {
            Target::Tree(branches.into())
        }
    }

    fn reachability(&self, rloc: Rloc) -> &'a Reachability {
        self.peers.reachability.get(&rloc).unwrap_or(&Reachability::NoRoute)
    }

    fn next_hops(&self, rloc: Rloc) -> &'a [NextHop] {
        match self.reachability(rloc) {
            Reachability::Via(hops) => hops,
            _ => &[],
        }
    }

    fn first_tunnel(&self, peer: Rloc) -> Option<Tunnel> {
        self.tunnel(peer, self.next_hops(peer).first()?)
    }

    fn tunnel(&self, peer: Rloc, hop: &NextHop) -> Option<Tunnel> {
        let (recipe, instance) = (self.recipe, self.topology.instance(self.recipe.table)?);
        let mut tunnel = Tunnel::new(&self.topology.underlay, instance, peer, hop, recipe.mac)?;
        if tunnel.format == Format::Lisp {
            let site = self.peers.sites.get(&recipe.table).copied().unwrap_or_default();
            let hints = Hints {
                nonce: self.peers.nonces.get(&peer).map(|nonce| (nonce.value, nonce.wants_echo)),
                versions: site.version.zip(recipe.version),
                status_bits: site.status_bits,
            };
            tunnel.hints = hints.bits(tunnel.vni != 0);
        }
        Some(tunnel.prebuilt(recipe.remote_group))
    }
}
