//! What the forwarder would find of the machine, for `xtr doctor`. Nothing here changes it.

mod echo;

use std::io;

use xtr_ebpf::Role;
use xtr_model::config::Workers;

pub use self::echo::{Echo, Echoed, echo};
pub use crate::io::drivers::Driver;
pub use crate::io::ethtool::Channels;
pub use crate::io::kernel::KernelVersion;

use crate::io::drivers::{self, why_never_native};
use crate::io::ethtool::{Ethtool, Flow, HASH_PORTS};
use crate::io::netlink::{Link, Netlink};
use crate::io::offloads::{KEEP_TAGS, NO_GRO, NO_MERGING, Setting, always_strips_tags};
use crate::io::socket;
use crate::io::stack::Stack;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Interface {
    /// The Linux VRF that it is in: its index and its name.
    pub vrf: Option<(u32, String)>,
    /// Whether XDP would see its frames without their VLAN tags.
    pub hides_tags: bool,
    /// Where its programs and sockets go.
    pub devices: Vec<Device>,
    /// What its frames cross before those, in generic mode.
    pub beneath: Vec<Device>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Device {
    pub name: String,
    pub driver: String,
    pub is_virtual: bool,
    pub channels: Option<Channels>,
    /// Whether it picks the queue of a UDP packet by its ports, over IPv4 and IPv6, if it tells.
    pub hashes_ports: [Option<bool>; 2],
    /// As `ethtool -K` names them, the offloads that are on and can be turned off.
    pub strips_tags_by: Vec<&'static str>,
    pub merges_by: Vec<&'static str>,
    /// What is known to rule out native mode, and else zero-copy.
    pub why_generic: Option<String>,
    pub why_copy: Option<String>,
    /// The largest MTU that native mode allows, if its own is larger.
    pub native_mtu: Option<u32>,
}

/// Whether the kernel's AF_XDP takes frames of several buffers. Without privilege, its version decides.
pub fn has_multi_buffer() -> bool {
    socket::has_multi_buffer()
        .unwrap_or_else(|_| KernelVersion::running() >= KernelVersion::MULTI_BUFFER)
}

/// `None` if there is none of this name.
pub fn interface(
    name: &str,
    is_underlay: bool,
    workers: &Workers,
) -> io::Result<Option<Interface>> {
    let mut netlink = Netlink::open()?;
    let Some(link) = netlink.link(name)? else { return Ok(None) };
    let vrf = link.vrf().map(|index| netlink.link_at(index)).transpose()?.flatten();
    let role = if is_underlay { Role::Underlay } else { Role::Tenant };
    let stack = Stack::beneath(link, role, workers.xdp_mode, &mut netlink)?;
    let examine = |link| device(link, stack.why_generic.as_deref(), workers);
    Ok(Some(Interface {
        hides_tags: stack.hides_tags()
            || stack.members.iter().any(|it| always_strips_tags(it.link.index)),
        vrf: vrf.map(|vrf| (vrf.index, vrf.name)),
        devices: stack
            .members
            .iter()
            .map(|member| examine(&member.link))
            .collect::<io::Result<_>>()?,
        beneath: stack.beneath.iter().map(examine).collect::<io::Result<_>>()?,
    }))
}

fn device(link: &Link, why_generic: Option<&str>, workers: &Workers) -> io::Result<Device> {
    let ethtool = Ethtool::open(link.index)?;
    let (driver, has_multi_buffer) = (ethtool.driver().unwrap_or_default(), has_multi_buffer());
    let is_on = |setting: &&Setting| {
        let features = setting.feature().and_then(|name| ethtool.features(&[name]).ok());
        features.is_some_and(|features| features[0].is_on && !features[0].is_fixed)
    };
    let on = |settings: &[Setting]| settings.iter().filter(is_on).map(|it| it.word()).collect();
    let hashes_ports = |flow| ethtool.flow_hash(flow).ok().map(|it| it & HASH_PORTS == HASH_PORTS);

    let (known, kernel) = (Driver::named(&driver), KernelVersion::running());
    let refusal = |mtu| known?.why_not_native(mtu, kernel, has_multi_buffer);
    let never_native = why_generic.or(why_never_native(&driver)).map(str::to_owned);
    let is_the_mtu = never_native.is_none() && refusal(link.mtu).is_some() && refusal(0).is_none();
    let nic = drivers::Nic {
        driver: &driver,
        is_virtual: link.is_virtual(),
        mtu: link.mtu,
        has_multi_buffer,
    };
    Ok(Device {
        name: link.name.clone(),
        is_virtual: link.is_virtual(),
        channels: ethtool.channels(),
        hashes_ports: [Flow::Udp4, Flow::Udp6].map(hashes_ports),
        strips_tags_by: on(&KEEP_TAGS),
        merges_by: on(&[&NO_MERGING[..], &[NO_GRO]].concat()),
        why_generic: never_native.or_else(|| refusal(link.mtu)),
        why_copy: nic.plan(workers.zero_copy).why_copy,
        native_mtu: known.map(|driver| driver.native_mtu).filter(|_| is_the_mtu),
        driver,
    })
}
