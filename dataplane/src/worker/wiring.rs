//! Which sockets carry which interface's frames.

use std::sync::Arc;

use xtr_wire::Header;
use xtr_wire::ethernet::{VlanTag, add_outer_tag, outer_tag, remove_outer_tag};

use crate::io::socket::BindingId;
use crate::io::traffic::Traffic;
use crate::pipeline::{Origin, Packet};
use crate::tables::InterfaceId;

/// The same for all workers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Wiring {
    /// Those that have sockets.
    pub devices: Vec<DeviceWiring>,
    /// For each interface, by its id; `None` if it has no sockets.
    pub interfaces: Vec<Option<InterfaceWiring>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeviceWiring {
    pub binding: BindingId,
    /// The worker of queue 0.
    pub first_worker: usize,
    pub tx_queues: u32,
    pub users: Users,
}

/// The interfaces that a device receives for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Users {
    /// It gets all frames that are in none of the `vlans`.
    pub untagged: Option<InterfaceId>,
    /// Sorted, by the tag's EtherType and VLAN.
    pub vlans: Vec<((u16, u16), InterfaceId)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InterfaceWiring {
    /// Indices into the devices. Flows are spread over these.
    pub senders: Vec<usize>,
    /// The EtherType and the control field of the tag to put on.
    pub tag: Option<(u16, u16)>,
}

/// How a worker reaches an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Egress {
    /// By its own socket with this index.
    Socket(usize),
    /// Through this worker, always the same one so that flows keep their order.
    Worker(usize),
    /// It has no sockets at present.
    Gone,
    /// As `Socket`, while a capture runs. Being a way of its own, it costs nothing otherwise.
    Captured(usize),
    /// By the [`Stacked`] with this index.
    Stacked(usize),
    /// It has sockets, but no device that may send.
    NoCarrier,
}

/// The way to a bond with several members in use, or to a device that has VLANs.
pub struct Stacked {
    /// For each member, a `Socket` or a `Worker`.
    pub ways: Vec<Egress>,
    pub tag: Option<(u16, u16)>,
    /// Where the socket's own count would mix several interfaces.
    pub traffic: Option<Arc<Traffic>>,
}

/// The member, of `count`, for frames with this hash.
#[inline]
pub fn member_for(hash: u32, count: usize) -> usize {
    ((u64::from(hash) * count as u64) >> 32) as usize
}

impl DeviceWiring {
    /// The worker by which `worker` sends on it: itself if it has a queue that can.
    fn sender(&self, worker: usize, workers: usize) -> usize {
        let senders = (self.tx_queues as usize).clamp(1, workers);
        let own_queue = (worker + workers - self.first_worker) % workers;
        (self.first_worker + own_queue % senders) % workers
    }
}

impl Wiring {
    pub fn device(&self, binding: BindingId) -> Option<&DeviceWiring> {
        self.devices.iter().find(|device| device.binding == binding)
    }

    /// For one worker of `workers`, given its sockets and its counters for each interface.
    pub fn egress(
        &self,
        (worker, workers): (usize, usize),
        sockets: &[BindingId],
        traffic: &[Arc<Traffic>],
    ) -> (Vec<Egress>, Vec<Stacked>) {
        let way = |device: &DeviceWiring| match device.sender(worker, workers) {
            other if other != worker => Egress::Worker(other),
            _ => sockets
                .iter()
                .position(|&it| it == device.binding)
                .map_or(Egress::Gone, Egress::Socket),
        };
        let mut stacked = Vec::new();
        let egress = self.interfaces.iter().zip(traffic).map(|(interface, traffic)| {
            let Some(InterfaceWiring { senders, tag }) = interface else { return Egress::Gone };
            let devices = || senders.iter().map(|&index| &self.devices[index]);
            let has_vlans = devices().any(|device| !device.users.vlans.is_empty());
            match devices().map(way).collect::<Vec<_>>() {
                ways if ways.is_empty() => Egress::NoCarrier,
                ways if ways.len() == 1 && !has_vlans => ways[0],
                ways => {
                    stacked.push(Stacked {
                        ways,
                        tag: *tag,
                        traffic: has_vlans.then(|| traffic.clone()),
                    });
                    Egress::Stacked(stacked.len() - 1)
                }
            }
        });
        (egress.collect(), stacked)
    }
}

impl Users {
    /// The frame as its interface has it, or as it was if it has none.
    #[inline]
    pub fn sort<'m>(&self, packet: Packet<'m>) -> Result<(InterfaceId, Packet<'m>), Packet<'m>> {
        let place = |tag| self.vlans.binary_search_by_key(&tag, |&(tag, _)| tag).ok();
        let tagged = outer_tag(packet.bytes()).and_then(place).map(|at| self.vlans[at].1);
        let Some(interface) = tagged.or(self.untagged) else { return Err(packet) };
        let (start, mut len, buffer) = (packet.start(), packet.len(), packet.into_buffer());
        if tagged.is_some() {
            // The payload moves, not the addresses: the fast path takes frames only at the headroom.
            remove_outer_tag(&mut buffer[start..][..len]);
            len -= VlanTag::LEN;
        }
        Ok((interface, Packet::at(buffer, start, len, Origin::Interface(interface))))
    }
}

/// The node adds far less to any frame than the headroom, so there is room.
#[inline]
pub fn tagged(packet: Packet<'_>, (kind, control): (u16, u16)) -> Packet<'_> {
    let (start, len) = (packet.start() - VlanTag::LEN, packet.len() + VlanTag::LEN);
    let (origin, buffer) = (packet.origin(), packet.into_buffer());
    add_outer_tag(&mut buffer[start..], kind, control);
    Packet::at(buffer, start, len, origin)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pipeline::HEADROOM;

    const UNTAGGED: &str = "0200000000010200000000020800aabb";
    const IN_VLAN_10: &str = "0200000000010200000000028100600a0800aabb";

    fn packet<'m>(buffer: &'m mut [u8], frame: &str) -> Packet<'m> {
        Packet::copied(buffer, &hex::decode(frame).unwrap(), Origin::Interface(InterfaceId(9)))
    }

    #[test]
    fn a_tag_goes_on_after_the_addresses() {
        let mut buffer = [0xee; 512];
        let packet = tagged(packet(&mut buffer, UNTAGGED), (0x8100, 0x600a));
        assert_eq!(hex::encode(packet.bytes()), IN_VLAN_10);
    }

    #[test]
    fn a_vlan_device_gets_its_frames_untagged_and_the_parent_gets_the_rest_as_they_are() {
        let vlans = vec![((0x8100, 10), InterfaceId(1))];
        let mut users = Users { untagged: Some(InterfaceId(2)), vlans };
        let (in_vlan_11, service) =
            (IN_VLAN_10.replace("600a", "600b"), IN_VLAN_10.replace("8100", "88a8"));
        let mut buffer = [0xee; 512];
        for (frame, interface, sorted) in [
            (IN_VLAN_10, 1, UNTAGGED),
            (UNTAGGED, 2, UNTAGGED),
            (&in_vlan_11, 2, &in_vlan_11),
            (&service, 2, &service),
            (&IN_VLAN_10[..32], 2, &IN_VLAN_10[..32]),
        ] {
            let (id, packet) = users.sort(packet(&mut buffer, frame)).ok().unwrap();
            assert_eq!(
                (id.0, packet.start(), hex::encode(packet.bytes())),
                (interface, HEADROOM, sorted.into())
            );
        }
        users.untagged = None;
        assert!(users.sort(packet(&mut buffer, UNTAGGED)).is_err());
    }

    #[test]
    fn a_worker_with_no_queue_on_a_member_sends_through_one_that_has() {
        let device = |id, first_worker, tx_queues| DeviceWiring {
            binding: BindingId(id),
            first_worker,
            tx_queues,
            users: Users::default(),
        };
        let interface =
            |senders: &[usize]| Some(InterfaceWiring { senders: senders.to_vec(), tag: None });
        let wiring = Wiring {
            devices: vec![device(7, 0, 1), device(8, 0, 2)],
            interfaces: vec![interface(&[0, 1]), interface(&[1]), interface(&[]), None],
        };
        let (egress, stacked) = wiring.egress((1, 2), &[BindingId(8)], &vec![Arc::default(); 4]);
        assert_eq!(
            egress,
            [Egress::Stacked(0), Egress::Socket(0), Egress::NoCarrier, Egress::Gone]
        );
        assert_eq!(stacked[0].ways, [Egress::Worker(0), Egress::Socket(0)]);
    }
}
