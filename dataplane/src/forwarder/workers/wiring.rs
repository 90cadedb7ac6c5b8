//! Works out the workers' [`Wiring`] from the interfaces and their devices.

use xtr_wire::ethernet::ether_type;

use crate::io::device::{Bound, Device, Devices};
use crate::io::interface::Attached;
use crate::worker::{DeviceWiring, InterfaceWiring, Users, Wiring};

fn tag_type(is_service_tag: bool) -> u16 {
    if is_service_tag { ether_type::SERVICE_VLAN } else { ether_type::VLAN }
}

pub fn wiring(interfaces: &[Attached], devices: &Devices) -> Wiring {
    let bound: Vec<_> =
        devices.all.values().filter_map(|it| Some((it, it.bound.as_ref()?))).collect();
    let place = |index| bound.binary_search_by_key(&index, |(device, _)| device.index()).ok();
    let of_interface = |interface: &Attached| {
        let stack = interface.stack.as_ref().filter(|_| interface.rival.is_none())?;
        let has_sockets = stack.members.iter().any(|member| place(member.link.index).is_some());
        (has_sockets || stack.members.is_empty()).then(|| InterfaceWiring {
            senders: stack.senders().filter_map(|link| place(link.index)).collect(),
            tag: stack
                .vlan
                .map(|it| (tag_type(it.is_service_tag), u16::from(it.priority) << 13 | it.id)),
        })
    };
    let of_device = |&(device, bound): &(&Device, &Bound)| DeviceWiring {
        binding: bound.id,
        first_worker: bound.first_worker,
        tx_queues: bound.queues.tx,
        users: users(device, interfaces),
    };
    Wiring {
        devices: bound.iter().map(of_device).collect(),
        interfaces: by_id(interfaces, of_interface),
    }
}

/// An item for each id up to the highest, with the default where no interface has it.
pub fn by_id<T: Default>(interfaces: &[Attached], of: impl Fn(&Attached) -> T) -> Vec<T> {
    let len = interfaces.iter().map(|interface| interface.id.index() + 1).max().unwrap_or(0);
    let mut items: Vec<T> = (0..len).map(|_| T::default()).collect();
    interfaces.iter().for_each(|interface| items[interface.id.index()] = of(interface));
    items
}

fn users(device: &Device, interfaces: &[Attached]) -> Users {
    let mut users = Users::default();
    for (key, name) in &device.wanted.users {
        let Some(interface) = interfaces.iter().find(|it| it.name == *name) else { continue };
        match key {
            Some(key) => users.vlans.push(((tag_type(key.is_service_tag), key.id), interface.id)),
            None => users.untagged = Some(interface.id),
        }
    }
    users.vlans.sort_unstable();
    users
}
