//! Finds the devices that carry an interface's frames.
//!
//! A VLAN device or a bond has no queues of its own, so its program and sockets go on the NICs
//! beneath it. Where xtr cannot do that device's job itself, they go on top, in generic mode.

use std::io;

use netlink_packet_route::link::BondMode;
use xtr_ebpf::Role;
use xtr_model::config::XdpModeChoice;

use super::netlink::{Link, Netlink, Vlan};
use super::offloads;

/// The kernel's own limit on stacked devices.
const MAX_DEPTH: usize = 8;

/// The kernel's links, or a test's.
pub trait Links {
    fn at(&mut self, index: u32) -> io::Result<Option<Link>>;
    fn members_of(&mut self, controller: u32) -> io::Result<Vec<Link>>;
    fn always_strips_tags(&mut self, index: u32) -> bool;
}

impl Links for Netlink {
    fn at(&mut self, index: u32) -> io::Result<Option<Link>> {
        self.link_at(index)
    }

    fn members_of(&mut self, controller: u32) -> io::Result<Vec<Link>> {
        self.members(controller)
    }

    fn always_strips_tags(&mut self, index: u32) -> bool {
        offloads::always_strips_tags(index)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stack {
    /// What the configuration names.
    pub top: Link,
    /// The tag that its frames have on the `members`.
    pub vlan: Option<Vlan>,
    /// Whether the `members` are a bond's.
    pub is_bond: bool,
    /// Where the programs and sockets go. An ordinary interface is its own one member.
    pub members: Vec<Member>,
    /// Why the one member must be in generic mode.
    pub why_generic: Option<String>,
    /// The devices that frames cross before they come to a member.
    pub beneath: Vec<Link>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub link: Link,
    /// Its bond discards what it receives.
    pub is_standby: bool,
    pub may_send: bool,
}

impl Member {
    fn alone(link: Link) -> Self {
        Self { link, is_standby: false, may_send: true }
    }

    fn of(bond: &Link, link: Link) -> Self {
        let (settings, state) =
            (bond.bond.unwrap_or_default(), link.bond_member.unwrap_or_default());
        // An aggregator that LACP has not chosen leads to another switch, or to none.
        let is_chosen =
            settings.mode != BondMode::Ieee8023Ad || state.aggregator == settings.aggregator;
        let may_send = state.is_active && is_chosen && state.is_link_up && link.is_up && bond.is_up;
        Self { link, is_standby: !state.is_active, may_send }
    }
}

impl Stack {
    pub fn beneath(
        top: Link,
        role: Role,
        choice: XdpModeChoice,
        links: &mut impl Links,
    ) -> io::Result<Self> {
        let is_stacked = top.vlan.is_some() || top.bond.is_some();
        let mut why_generic = None;
        if is_stacked && choice != XdpModeChoice::Generic {
            match Self::on_nics(&top, role, links)? {
                Ok(stack) => return Ok(stack),
                Err(obstacle) => why_generic = Some(obstacle),
            }
        }
        let mut beneath = Vec::new();
        add_lower_devices(&top, links, MAX_DEPTH, &mut beneath)?;
        let members = vec![Member::alone(top.clone())];
        Ok(Self { top, vlan: None, is_bond: false, members, why_generic, beneath })
    }

    /// The inner error says what stands in the way.
    fn on_nics(top: &Link, role: Role, links: &mut impl Links) -> io::Result<Result<Self, String>> {
        let lower = match (top.vlan, top.parent) {
            (None, _) => Some(top.clone()),
            (Some(_), Some(parent)) => links.at(parent)?,
            (Some(_), None) => None,
        };
        let Some(lower) = lower else {
            return Ok(Err("its parent is in another network namespace".to_owned()));
        };
        let is_bond = lower.bond.is_some();
        let members = if is_bond {
            let members = links.members_of(lower.index)?.into_iter();
            members.map(|link| Member::of(&lower, link)).collect()
        } else {
            vec![Member::alone(lower.clone())]
        };
        let mut obstacle = bond_obstacle(&lower, role);
        for Member { link, .. } in &members {
            let name = &link.name;
            if link.vlan.is_some() || link.bond.is_some() {
                obstacle = Some(format!("{name}, beneath it, is no NIC"));
            } else if top.vlan.is_some()
                && (link.is_virtual() || links.always_strips_tags(link.index))
            {
                obstacle = Some(format!("{name}, beneath it, hides VLAN tags from XDP"));
            }
        }
        let stack = Self { top: top.clone(), vlan: top.vlan, is_bond, members, ..Self::default() };
        Ok(obstacle.map_or(Ok(stack), Err))
    }

    /// Whether frames come to its program with their VLAN tags taken out. The kernel does that to
    /// each before a bond or a bridge gets it.
    pub fn hides_tags(&self) -> bool {
        !self.is_bond && matches!(self.top.kind.as_deref(), Some("bond" | "bridge" | "team"))
    }

    /// The members by which frames leave. Flows are spread over them.
    pub fn senders(&self) -> impl Iterator<Item = &Link> {
        // A VLAN device can be down while its parent is up.
        let is_enabled = self.vlan.is_none() || self.top.is_enabled;
        self.members.iter().filter(move |it| it.may_send && is_enabled).map(|it| &it.link)
    }
}

fn bond_obstacle(link: &Link, role: Role) -> Option<String> {
    let (bond, name) = (link.bond?, &link.name);
    if !matches!(bond.mode, BondMode::ActiveBackup | BondMode::Ieee8023Ad | BondMode::BalanceXor) {
        return Some(format!("{name}'s mode is none of active-backup, 802.3ad and balance-xor"));
    }
    (bond.monitors_by_arp && role == Role::Tenant)
        .then(|| format!("{name} watches its members by ARP, which it must hear; use miimon"))
}

fn add_lower_devices(
    link: &Link,
    links: &mut impl Links,
    depth: usize,
    found: &mut Vec<Link>,
) -> io::Result<()> {
    let lowers = match (link.kind.as_deref(), link.parent) {
        _ if depth == 0 => Vec::new(),
        (Some("bond" | "bridge" | "team"), _) => links.members_of(link.index)?,
        // A veth's parent is its peer.
        (Some("vlan" | "macvlan" | "macvtap" | "ipvlan"), Some(parent)) => {
            links.at(parent)?.into_iter().collect()
        }
        _ => Vec::new(),
    };
    for lower in lowers {
        add_lower_devices(&lower, links, depth - 1, found)?;
        found.push(lower);
    }
    Ok(())
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::io::netlink::{Bond, BondMember};

    const STRIPS_TAGS: u32 = 9;

    impl Links for Vec<Link> {
        fn at(&mut self, index: u32) -> io::Result<Option<Link>> {
            Ok(self.iter().find(|link| link.index == index).cloned())
        }

        fn members_of(&mut self, controller: u32) -> io::Result<Vec<Link>> {
            Ok(self.iter().filter(|link| link.controller == Some(controller)).cloned().collect())
        }

        fn always_strips_tags(&mut self, index: u32) -> bool {
            index == STRIPS_TAGS
        }
    }

    pub fn nic(index: u32) -> Link {
        Link {
            index,
            name: format!("eth{index}"),
            is_up: true,
            is_enabled: true,
            ..Link::default()
        }
    }

    pub fn vlan(id: u16, parent: u32) -> Link {
        let vlan = Some(Vlan { id, ..Vlan::default() });
        Link { kind: Some("vlan".into()), vlan, parent: Some(parent), ..nic(id.into()) }
    }

    /// With the index 5.
    pub fn bond(mode: BondMode) -> Link {
        let bond = Some(Bond { mode, monitors_by_arp: false, aggregator: Some(1) });
        Link { kind: Some("bond".into()), bond, ..nic(5) }
    }

    pub fn member(index: u32, is_active: bool, aggregator: u16) -> Link {
        let state = BondMember { is_active, is_link_up: true, aggregator: Some(aggregator) };
        Link { controller: Some(5), bond_member: Some(state), ..nic(index) }
    }

    /// Of the first link.
    pub fn stack(role: Role, mut links: Vec<Link>) -> Stack {
        Stack::beneath(links[0].clone(), role, XdpModeChoice::Auto, &mut links).unwrap()
    }

    fn indices<'a>(links: impl IntoIterator<Item = &'a Link>) -> Vec<u32> {
        links.into_iter().map(|link| link.index).collect()
    }

    #[test]
    fn a_backup_member_neither_sends_nor_receives() {
        let links = vec![bond(BondMode::ActiveBackup), member(1, false, 0), member(2, true, 0)];
        let stack = stack(Role::Underlay, links);
        assert_eq!(indices(stack.senders()), [2]);
        assert_eq!(stack.members.iter().map(|it| it.is_standby).collect::<Vec<_>>(), [true, false]);
    }

    #[test]
    fn lacp_members_send_only_with_a_carrier_and_in_the_chosen_aggregator() {
        let unplugged = Link { is_up: false, ..member(4, true, 1) };
        let members = [member(1, true, 1), member(2, true, 2), member(3, true, 1), unplugged];
        let stack = stack(Role::Tenant, [&[bond(BondMode::Ieee8023Ad)], &members[..]].concat());
        assert_eq!((indices(stack.senders()), stack.members.len()), (vec![1, 3], 4));
    }

    #[test]
    fn a_vlan_on_a_bond_is_served_on_the_members_until_it_is_set_down() {
        let mut links = vec![vlan(10, 5), bond(BondMode::BalanceXor), member(1, true, 0)];
        let up = stack(Role::Underlay, links.clone());
        assert_eq!((up.vlan.unwrap().id, up.is_bond, indices(up.senders())), (10, true, vec![1]));
        links[0].is_enabled = false;
        assert_eq!(stack(Role::Underlay, links).senders().count(), 0);
    }

    #[test]
    fn what_cannot_be_served_on_the_nics_is_served_on_top_and_says_why() {
        let mut by_arp = bond(BondMode::ActiveBackup);
        by_arp.bond.as_mut().unwrap().monitors_by_arp = true;
        let veth = Link { kind: Some("veth".into()), parent: Some(2), ..nic(1) };
        for (links, why, beneath) in [
            (vec![bond(BondMode::BalanceRr), member(1, true, 0)], "mode", vec![1]),
            (vec![by_arp, member(1, true, 0)], "ARP", vec![1]),
            (vec![vlan(10, STRIPS_TAGS), nic(STRIPS_TAGS)], "hides VLAN tags", vec![STRIPS_TAGS]),
            (vec![vlan(10, 1), veth, nic(2)], "hides VLAN tags", vec![1]),
            (vec![vlan(20, 10), vlan(10, 1), nic(1)], "no NIC", vec![1, 10]),
        ] {
            let stack = stack(Role::Tenant, links);
            assert!(stack.why_generic.as_ref().is_some_and(|it| it.contains(why)), "{stack:?}");
            assert_eq!(indices(stack.senders()), [stack.top.index]);
            assert_eq!((stack.vlan, indices(&stack.beneath)), (None, beneath));
        }
    }
}
