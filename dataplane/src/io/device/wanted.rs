//! What the interfaces together ask of each device.

use std::collections::BTreeMap;

use xtr_ebpf::{Role, Rules, VlanKey};

use crate::io::interface::Attached;
use crate::io::netlink::Link;
use crate::io::offloads::{KEEP_TAGS, NO_MERGING, SPREAD_TUNNELS, Setting};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Wanted {
    pub link: Link,
    pub rules: Rules,
    pub why_generic: Option<String>,
    /// The indices of the devices that its frames cross first.
    pub beneath: Vec<u32>,
    /// The names of the interfaces on it, by the tag of their frames.
    pub users: BTreeMap<Option<VlanKey>, String>,
}

impl Wanted {
    /// By the devices' indices. An interface that wants the same frames as an earlier one gets none,
    /// and is listed with the reason.
    pub fn by<'a>(
        interfaces: impl IntoIterator<Item = &'a Attached>,
    ) -> (BTreeMap<u32, Self>, BTreeMap<String, String>) {
        let (mut devices, mut refused) = (BTreeMap::<u32, Self>::new(), BTreeMap::new());
        for Attached { name, role, stack, .. } in interfaces {
            let Some(stack) = stack else { continue };
            let key = stack.vlan.map(|it| VlanKey { id: it.id, is_service_tag: it.is_service_tag });
            let rival = stack.members.iter().find_map(|member| {
                Some((&member.link.name, devices.get(&member.link.index)?.users.get(&key)?))
            });
            if let Some((device, rival)) = rival {
                let why =
                    format!("{device}'s frames are {rival}'s already; name only one of the two");
                refused.insert(name.clone(), why);
                continue;
            }
            for member in &stack.members {
                let device = devices.entry(member.link.index).or_default();
                device.link = member.link.clone();
                device.why_generic = device.why_generic.take().or(stack.why_generic.clone());
                device.beneath.extend(stack.beneath.iter().map(|link| link.index));
                device.users.insert(key, name.clone());
                device.rules.is_bond_member |= stack.is_bond;
                device.rules.is_standby |= member.is_standby;
                match key {
                    Some(key) => drop(device.rules.vlans.insert(key, *role)),
                    None => device.rules.role = Some(*role),
                }
            }
        }
        (devices, refused)
    }

    /// Its place among `all` in the order of attaching. Uplinks come last, so that they are not reset for a
    /// start that then fails. But the kernel attaches nothing beneath a device that has a program.
    pub fn order<'a>(&self, mut all: impl Iterator<Item = &'a Self>) -> (bool, usize) {
        if all.any(|other| other.beneath.contains(&self.link.index)) {
            (false, self.beneath.len())
        } else {
            (true, self.rules.has_role(Role::Underlay).into())
        }
    }

    pub fn has_vlans(&self) -> bool {
        !self.rules.vlans.is_empty()
    }

    /// `spreads` is whether several workers share its queues.
    pub fn settings(&self, spreads: bool) -> Vec<Setting> {
        let mut settings = NO_MERGING.to_vec();
        // On an uplink too, or tunnels from other VLANs would look untagged, and be accepted.
        if self.rules.has_role(Role::Tenant) || !self.link.is_virtual() {
            settings.extend(KEEP_TAGS);
        }
        if spreads && self.rules.has_role(Role::Underlay) {
            settings.extend(SPREAD_TUNNELS);
        }
        settings
    }

    /// Such as "tenant port", or "for bond0 and bond0.10".
    pub fn describe_users(&self) -> String {
        let names: Vec<_> = self.users.values().map(String::as_str).collect();
        match self.rules.role {
            Some(role) if names == [&self.link.name] => format!("{role} port"),
            _ => format!("for {}", names.join(" and ")),
        }
    }

    /// The interface to name in a message about it.
    pub fn blame(&self) -> String {
        match self.users.values().next() {
            Some(user) if *user != self.link.name => {
                format!("interface {user}: {}", self.link.name)
            }
            _ => format!("interface {}", self.link.name),
        }
    }
}

#[cfg(test)]
mod tests {
    use netlink_packet_route::link::BondMode;

    use super::*;
    use crate::io::stack::tests::{bond, member, nic, stack, vlan};
    use crate::tables::InterfaceId;

    fn interface(role: Role, links: Vec<Link>) -> Attached {
        let mut interface = Attached::new(InterfaceId(0), &links[0].name, role, 1);
        interface.stack = Some(stack(role, links));
        interface
    }

    #[test]
    fn a_trunk_and_its_vlan_devices_share_one_program() {
        let interfaces = [
            interface(Role::Underlay, vec![vlan(10, 1), nic(1)]),
            interface(Role::Tenant, vec![nic(1)]),
        ];
        let (devices, refused) = Wanted::by(&interfaces);
        let key = VlanKey { id: 10, is_service_tag: false };
        let vlans = [(key, Role::Underlay)].into();
        assert_eq!((devices.len(), refused.len()), (1, 0));
        assert_eq!(
            devices[&1].rules,
            Rules { role: Some(Role::Tenant), vlans, ..Rules::default() }
        );
        assert_eq!(devices[&1].describe_users(), "for eth1 and eth10");
    }

    #[test]
    fn a_bond_and_one_of_its_members_cannot_both_be_named() {
        let members = [member(1, true, 0), member(2, false, 0)];
        let interfaces = [
            interface(Role::Underlay, [&[bond(BondMode::ActiveBackup)], &members[..]].concat()),
            interface(Role::Tenant, vec![members[1].clone()]),
        ];
        let (devices, refused) = Wanted::by(&interfaces);
        assert_eq!(refused["eth2"], "eth2's frames are eth5's already; name only one of the two");
        let rules = &devices[&2].rules;
        assert_eq!(
            (rules.role, rules.is_standby, rules.is_bond_member),
            (Some(Role::Underlay), true, true)
        );
    }

    #[test]
    fn a_nic_keeps_both_kinds_of_tag_whatever_its_role() {
        for role in [Role::Tenant, Role::Underlay] {
            let (devices, _) = Wanted::by(&[interface(role, vec![nic(1)])]);
            assert!(KEEP_TAGS.iter().all(|it| devices[&1].settings(false).contains(it)));
        }
    }
}
