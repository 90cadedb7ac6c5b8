//! Chooses among a mapping's locators and paths, and builds the [`NextHopGroup`] for them.

use ahash::{AHashMap, AHashSet};
use xtr_model::channel::Nonce;
use xtr_model::{Hop, Locator, NegativeAction, Rloc, TunnelLocator, TunnelOptions};
use xtr_wire::hints::Hints;
use xtr_wire::tunnel::Format;

use super::{Branch, Feed, GroupKey, Kind, NextHop, NextHopGroup, Reachability, Tunnel};
use crate::tables::{OwnerId, TableId, Topology};

/// What is known of the tunnel ends.
#[derive(Default)]
pub struct Peers {
    pub own: Vec<Rloc>,
    /// Of each that is in use.
    pub reachability: AHashMap<Rloc, Reachability>,
    /// Those that were found not to answer, each with the [`OwnerId::bit`] of who says so.
    pub down: AHashMap<Rloc, u64>,
    /// These two have the owner that set them.
    pub nonces: AHashMap<Rloc, (Nonce, OwnerId)>,
    pub sites: AHashMap<TableId, (SiteStatus, OwnerId)>,
}

impl Peers {
    /// An owner's word counts for its own mappings, and for those that have no owner to probe them.
    fn is_down_for(&self, owner: OwnerId, rloc: Rloc) -> bool {
        self.down.get(&rloc).is_some_and(|by| !owner.is_on_channel() || by & owner.bit() != 0)
    }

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
    pub key: &'a GroupKey,
}

/// A locator, and where this node sends its packets.
#[derive(Clone, Copy)]
struct Path<'a> {
    locator: &'a Locator,
    options: TunnelOptions,
    next: Rloc,
    /// The lowest is used. A locator that is down is a last resort, since its node may well forward
    /// while its agent is silent. A hop stays on its own paths, or the ITR's choice would be undone.
    rank: (IsDown, IsOffPath, u8),
}

type IsDown = bool;
type IsOffPath = bool;

impl<'a> Choice<'a> {
    pub fn group(&self) -> NextHopGroup {
        let key = self.key;
        let paths = || key.locators.iter().filter_map(|locator| self.path(locator));
        let is_nowhere = paths().next().is_none();
        match (key.kind, key.action) {
            (Kind::Outside { is_default }, _) => NextHopGroup::Outside {
                next_hops: key.locators.iter().map(|router| router.locator.address).collect(),
                is_default,
            },
            (Kind::Connected(segment), _) => NextHopGroup::Connected(segment),
            (Kind::InSubnet(segment), action) if action.is_some() || is_nowhere => {
                NextHopGroup::Connected(segment)
            }
            (Kind::Binding, None) => {
                key.mac.map_or(NextHopGroup::Negative(NegativeAction::NativeForward), |mac| {
                    NextHopGroup::Binding { mac, is_router: key.is_router }
                })
            }
            (Kind::Binding, Some(action)) => NextHopGroup::Negative(action),
            (Kind::Replicate, _) => NextHopGroup::Replicate(
                paths().filter_map(|path| self.first_tunnel(path)).collect(),
            ),
            (Kind::Tree, _) => self.tree(paths()),
            (_, Some(action)) if is_nowhere => NextHopGroup::Negative(action),
            _ => self.add_carrier(self.guard(self.select(paths().collect()))),
        }
    }

    /// `None` for a locator that ends here, or whose next hop has yet to be looked up.
    fn path(&self, TunnelLocator { locator, tunnel }: &'a TunnelLocator) -> Option<Path<'a>> {
        let hops = locator.hops_after(&self.peers.own);
        let known = || hops.iter().take_while(|hop| !hop.lookup).map(|hop| hop.address);
        let is_down = |rloc: &Rloc| self.peers.is_down_for(self.key.owner, *rloc);
        let has_way = |rloc: &Rloc| {
            !matches!(self.reachability(*rloc), Reachability::NoRoute | Reachability::Silent)
        };
        let next = (known().filter(has_way).min_by_key(is_down)).or_else(|| known().next())?;
        let rank = (is_down(&next), !locator.visits(&self.peers.own), locator.priority);
        (!locator.has_loop()).then_some(Path { locator, options: *tunnel, next, rank })
    }

    /// Uses the best rank that has a way out, and waits for it rather than use a worse one.
    fn select(&self, mut paths: Vec<Path<'_>>) -> NextHopGroup {
        paths.retain(|path| path.locator.priority != Locator::UNUSABLE);
        paths.sort_by_key(|path| (path.rank, path.next));
        let is =
            |state: Reachability| move |path: &Path<'_>| *self.reachability(path.next) == state;
        for equals in paths.chunk_by(|left, right| left.rank == right.rank) {
            let ready = || equals.iter().filter(|path| !self.next_hops(path.next).is_empty());
            let unweighted = ready().all(|path| path.locator.weight == 0);
            let mut tunnels = Vec::new();
            for path in ready().filter(|path| unweighted || path.locator.weight > 0) {
                let hops = self.next_hops(path.next);
                let per_weight = f64::from(path.locator.weight.max(1))
                    / hops.iter().map(|hop| f64::from(hop.weight)).sum::<f64>();
                let share =
                    |hop| Some((self.tunnel(*path, hop)?, per_weight * f64::from(hop.weight)));
                tunnels.extend(hops.iter().filter_map(share));
            }
            if !tunnels.is_empty() {
                return NextHopGroup::weighted(tunnels);
            }
            if equals.iter().any(is(Reachability::Resolving)) {
                return NextHopGroup::Resolving;
            }
        }
        if paths.iter().any(is(Reachability::Silent)) {
            NextHopGroup::Resolving
        } else {
            NextHopGroup::Unreachable
        }
    }

    fn add_carrier(&self, next_hops: NextHopGroup) -> NextHopGroup {
        match self.topology.vrf(self.key.table).and_then(|vrf| vrf.carrier) {
            Some(carrier) if next_hops.pick(0).is_some() => {
                NextHopGroup::Carried(carrier, Box::new(next_hops))
            }
            _ => next_hops,
        }
    }

    /// Adds the previous-hop check, if the VRF has it and each path through this node allows it.
    fn guard(&self, next_hops: NextHopGroup) -> NextHopGroup {
        let vrf = self.topology.vrf(self.key.table);
        if !vrf.is_some_and(|vrf| vrf.config.check_previous_hop) || next_hops.pick(0).is_none() {
            return next_hops;
        }
        let ours =
            self.key.locators.iter().map(|it| &it.locator).filter(|it| it.visits(&self.peers.own));
        match ours.map(|locator| self.previous_hops(locator)).collect::<Option<Vec<_>>>() {
            Some(senders) if !senders.is_empty() => {
                NextHopGroup::Guarded(senders.concat().into(), Box::new(next_hops))
            }
            _ => next_hops,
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
    fn tree(&self, paths: impl Iterator<Item = Path<'a>>) -> NextHopGroup {
        let (mut branches, mut made, mut is_resolving) = (Vec::new(), AHashSet::new(), false);
        for path @ Path { locator, next, .. } in paths {
            is_resolving |= *self.reachability(next) == Reachability::Resolving;
            let mut feeds = vec![Feed::Ports];
            match self.previous_hops(locator) {
                Some(hops) => feeds.extend(hops.into_iter().map(Feed::Hop)),
                None => feeds.extend(locator.visits(&self.peers.own).then_some(Feed::Fabric)),
            }
            for feed in feeds.into_iter().filter(|&feed| made.insert((feed, next, path.options))) {
                branches.extend(self.first_tunnel(path).map(|tunnel| Branch { feed, tunnel }));
            }
        }
        // Members that are ready do not wait for one that is not.
        if is_resolving && branches.is_empty() {
            NextHopGroup::Resolving
        } else {
            NextHopGroup::Tree(branches.into())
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

    fn first_tunnel(&self, path: Path<'_>) -> Option<Tunnel> {
        self.tunnel(path, self.next_hops(path.next).first()?)
    }

    fn tunnel(&self, Path { next: peer, options, .. }: Path<'_>, hop: &NextHop) -> Option<Tunnel> {
        let (key, underlay) = (self.key, &self.topology.underlay);
        let instance = options.applied_to(self.topology.instance(key.table)?);
        let mut tunnel = Tunnel::new(underlay, instance, peer, hop, options.mac.or(key.mac))?;
        if tunnel.format == Format::Lisp {
            let site = self.peers.sites.get(&key.table).map(|&(site, _)| site).unwrap_or_default();
            let hints = Hints {
                nonce: self.peers.nonces.get(&peer).map(|(it, _)| (it.value, it.wants_echo)),
                versions: site.version.zip(key.version),
                status_bits: site.status_bits,
            };
            tunnel.hints = hints.bits(tunnel.vni != 0);
        }
        Some(tunnel.prebuilt(key.remote_group, key.needs))
    }
}
