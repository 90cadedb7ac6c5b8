//! The kernel's links, and how they are stacked on each other.

use std::io;

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{
    BondAdInfo, BondMode, BondPortState, InfoBond, InfoBondPort, InfoData, InfoPortData, InfoVlan,
    InfoVrf, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp, MiiStatus,
    VlanProtocol, VlanQosMapping,
};
use xtr_model::MacAddr;

use super::Netlink;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// Absent unless it is Ethernet.
    pub mac: Option<MacAddr>,
    pub mtu: u32,
    /// Up, and with a carrier.
    pub is_up: bool,
    /// Set up, with a carrier or without.
    pub is_enabled: bool,
    /// As `ip link add type` names it. A NIC has none.
    pub kind: Option<String>,
    pub rx_queues: u32,
    pub tx_queues: u32,
    /// The bond, bridge or VRF that it is a member of.
    pub controller: Option<u32>,
    /// What a VLAN device or the like sits on, if that is in this namespace.
    pub parent: Option<u32>,
    /// The routing table of the VRF that it is a member of.
    pub vrf_table: Option<u32>,
    pub vlan: Option<Vlan>,
    pub bond: Option<Bond>,
    pub bond_member: Option<BondMember>,
    /// The id of its XDP program.
    pub xdp_program: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Vlan {
    pub id: u16,
    /// 802.1ad, not 802.1Q.
    pub is_service_tag: bool,
    /// What `egress-qos-map` gives to packets of the default priority.
    pub priority: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bond {
    pub mode: BondMode,
    /// It tells a live member by ARP, not by its carrier.
    pub monitors_by_arp: bool,
    /// The LACP aggregator in use.
    pub aggregator: Option<u16>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BondMember {
    /// The bond sends by it, if its link is up.
    pub is_active: bool,
    /// As the bond's monitor has it, after any delays.
    pub is_link_up: bool,
    pub aggregator: Option<u16>,
}

/// What a NIC and its driver have lost of the frames that came to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NicLosses {
    /// For want of a buffer.
    pub missed: u64,
    /// Damaged, or of a length that it does not take.
    pub errors: u64,
}

impl Link {
    /// Made in software, like a veth or a tap. Being a member of a bond or VRF does not make it so.
    pub fn is_virtual(&self) -> bool {
        self.kind.is_some()
    }

    /// The index of the VRF device that it is a member of.
    pub fn vrf(&self) -> Option<u32> {
        self.vrf_table.and(self.controller)
    }
}

impl Netlink {
    /// `None` if there is no such interface.
    pub fn link(&mut self, name: &str) -> io::Result<Option<Link>> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::IfName(name.to_owned()));
        Ok(self.describe(request)?.as_ref().map(read_link))
    }

    pub fn link_at(&mut self, index: u32) -> io::Result<Option<Link>> {
        Ok(self.describe(by_index(index))?.as_ref().map(read_link))
    }

    /// The members of a bond, bridge or VRF.
    pub fn members(&mut self, controller: u32) -> io::Result<Vec<Link>> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::Controller(controller));
        let answers = self.request(Message::GetLink(request), NLM_F_DUMP)?;
        let links = answers.iter().filter_map(|answer| match answer {
            Message::NewLink(link) => Some(read_link(link)),
            _ => None,
        });
        Ok(links.filter(|link| link.controller == Some(controller)).collect())
    }

    pub fn nic_losses(&mut self, index: u32) -> Option<NicLosses> {
        self.describe(by_index(index)).ok()??.attributes.iter().find_map(|it| match it {
            LinkAttribute::Stats64(counts) => Some(NicLosses {
                // Drivers put an empty ring under one name or the other.
                missed: counts.rx_missed_errors + counts.rx_fifo_errors,
                errors: counts.rx_length_errors + counts.rx_crc_errors + counts.rx_frame_errors,
            }),
            _ => None,
        })
    }

    fn describe(&mut self, request: LinkMessage) -> io::Result<Option<LinkMessage>> {
        match self.request(Message::GetLink(request), 0).map(|mut answers| answers.pop()) {
            Ok(Some(Message::NewLink(link))) => Ok(Some(link)),
            Ok(_) => Err(io::Error::other("the kernel's description of it cannot be read")),
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

fn by_index(index: u32) -> LinkMessage {
    let mut request = LinkMessage::default();
    request.header.index = index;
    request
}

fn read_link(message: &LinkMessage) -> Link {
    let mut link = Link {
        index: message.header.index,
        is_up: message.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
        is_enabled: message.header.flags.contains(LinkFlags::Up),
        rx_queues: 1,
        tx_queues: 1,
        ..Link::default()
    };
    let mut is_parent_elsewhere = false;
    for attribute in &message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name.clone_from(name),
            LinkAttribute::Address(bytes)
                if message.header.link_layer_type == LinkLayerType::Ether =>
            {
                link.mac = bytes.as_slice().try_into().ok().map(MacAddr);
            }
            LinkAttribute::Mtu(mtu) => link.mtu = *mtu,
            LinkAttribute::NumRxQueues(count) => link.rx_queues = *count,
            LinkAttribute::NumTxQueues(count) => link.tx_queues = *count,
            LinkAttribute::Controller(index) => link.controller = Some(*index),
            LinkAttribute::Link(index) => link.parent = Some(*index),
            LinkAttribute::LinkNetNsId(_) => is_parent_elsewhere = true,
            LinkAttribute::LinkInfo(infos) => infos.iter().for_each(|it| read_info(it, &mut link)),
            LinkAttribute::Xdp(facts) => {
                link.xdp_program = facts.iter().find_map(|fact| match fact {
                    LinkXdp::ProgId(id) | LinkXdp::DrvProgId(id) | LinkXdp::SkbProgId(id) => {
                        Some(*id)
                    }
                    _ => None,
                })
            }
            _ => {}
        }
    }
    link.parent = link.parent.filter(|_| !is_parent_elsewhere);
    link
}

fn read_info(info: &LinkInfo, link: &mut Link) {
    match info {
        LinkInfo::Kind(kind) => link.kind = Some(kind.to_string()),
        LinkInfo::Data(InfoData::Vlan(facts)) => link.vlan = Some(read_vlan(facts)),
        LinkInfo::Data(InfoData::Bond(facts)) => link.bond = Some(read_bond(facts)),
        LinkInfo::PortData(InfoPortData::BondPort(facts)) => {
            link.bond_member = Some(read_bond_member(facts))
        }
        LinkInfo::PortData(InfoPortData::VrfPort(facts)) => {
            link.vrf_table = facts.iter().find_map(|fact| match fact {
                InfoVrf::TableId(table) => Some(*table),
                _ => None,
            })
        }
        _ => {}
    }
}

fn read_vlan(facts: &[InfoVlan]) -> Vlan {
    let mut vlan = Vlan::default();
    for fact in facts {
        match fact {
            InfoVlan::Id(id) => vlan.id = *id,
            InfoVlan::Protocol(protocol) => {
                vlan.is_service_tag = *protocol == VlanProtocol::Ieee8021Ad
            }
            InfoVlan::EgressQos(mappings) => {
                for mapping in mappings {
                    if let VlanQosMapping::Mapping(0, priority) = mapping {
                        vlan.priority = *priority as u8 & 7;
                    }
                }
            }
            _ => {}
        }
    }
    vlan
}

fn read_bond(facts: &[InfoBond]) -> Bond {
    let mut bond = Bond::default();
    for fact in facts {
        match fact {
            InfoBond::Mode(mode) => bond.mode = *mode,
            InfoBond::ArpInterval(interval) => bond.monitors_by_arp = *interval > 0,
            InfoBond::AdInfo(lacp) => {
                bond.aggregator = lacp.iter().find_map(|fact| match fact {
                    BondAdInfo::Aggregator(id) => Some(*id),
                    _ => None,
                })
            }
            _ => {}
        }
    }
    bond
}

fn read_bond_member(facts: &[InfoBondPort]) -> BondMember {
    let mut member = BondMember::default();
    for fact in facts {
        match fact {
            InfoBondPort::BondPortState(state) => {
                member.is_active = *state == BondPortState::Active
            }
            InfoBondPort::MiiStatus(status) => member.is_link_up = *status == MiiStatus::Up,
            InfoBondPort::AdAggregatorId(id) => member.aggregator = Some(*id),
            _ => {}
        }
    }
    member
}

#[cfg(test)]
mod tests {
    use netlink_packet_route::link::{InfoKind, InfoPortKind};

    use super::super::canned::Reply;
    use super::*;

    fn described_by(info: Vec<LinkInfo>) -> Link {
        let mut message = by_index(3);
        message.attributes = vec![LinkAttribute::Controller(7), LinkAttribute::LinkInfo(info)];
        let (mut netlink, script) = Netlink::canned();
        script.add([Reply::of([Message::NewLink(message)])]);
        netlink.link_at(3).unwrap().unwrap()
    }

    #[test]
    fn a_nic_is_no_more_virtual_for_being_in_a_bond_or_a_vrf() {
        let state = vec![InfoBondPort::BondPortState(BondPortState::Active)];
        let in_bond = vec![
            LinkInfo::PortKind(InfoPortKind::Bond),
            LinkInfo::PortData(InfoPortData::BondPort(state)),
        ];
        let member = described_by(in_bond.clone());
        assert!(!member.is_virtual() && member.bond_member.unwrap().is_active);
        assert_eq!(member.vrf(), None);

        let table = InfoPortData::VrfPort(vec![InfoVrf::TableId(9)]);
        let in_vrf =
            described_by(vec![LinkInfo::PortKind(InfoPortKind::Vrf), LinkInfo::PortData(table)]);
        assert_eq!((in_vrf.is_virtual(), in_vrf.vrf()), (false, Some(7)));
        assert!(
            described_by([vec![LinkInfo::Kind(InfoKind::Veth)], in_bond].concat()).is_virtual()
        );
    }
}
