//! Emulated NICs and their cables.

use crate::Namespace;

/// A card that QEMU emulates. Each reports a speed and a duplex, as 802.3ad needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    Virtio,
    /// virtio-net with `iommu_platform`, without which its driver has no zero-copy.
    VirtioIommu,
    /// Intel 82576.
    Igb,
    /// Intel 82574, which has one queue.
    E1000e,
    /// It has a queue for each CPU, and receives on the first only.
    Vmxnet3,
}

impl Model {
    /// The kernel's driver.
    pub fn driver(self) -> &'static str {
        match self {
            Self::Virtio | Self::VirtioIommu => "virtio_net",
            Self::Igb => "igb",
            Self::E1000e => "e1000e",
            Self::Vmxnet3 => "vmxnet3",
        }
    }

    fn is_virtio(self) -> bool {
        matches!(self, Self::Virtio | Self::VirtioIommu)
    }
}

/// A NIC for a [`crate::GuestBuilder`].
#[derive(Clone, Debug)]
pub struct Nic {
    pub(super) model: Model,
    pub(super) name: String,
    pub(super) mtu: u32,
    queues: u32,
    queues_in_use: u32,
    offloads: bool,
}

impl Nic {
    /// `name` is its name in the guest, and should not be of the kernel's own form, `ethN`.
    pub fn new(model: Model, name: &str) -> Self {
        let name = name.to_owned();
        Self { model, name, mtu: 1500, queues: 1, queues_in_use: 1, offloads: false }
    }

    /// 1,500 by default. A tap at the other end gets the same.
    pub fn mtu(self, mtu: u32) -> Self {
        Self { mtu, ..self }
    }

    /// One by default. Only igb, and virtio-net on a tap, can be given more.
    pub fn queues(self, queues: u32) -> Self {
        Self { queues, queues_in_use: queues, ..self }
    }

    /// Leaves the rest of the [`Self::queues`] switched off.
    pub fn queues_in_use(self, queues_in_use: u32) -> Self {
        Self { queues_in_use, ..self }
    }

    /// Lets merged segments and unfinished checksums cross the tap, as a hypervisor does, which
    /// also gives virtio-net its offloads. By default a cable carries only what a real one can.
    pub fn offloads(self, offloads: bool) -> Self {
        Self { offloads, ..self }
    }

    /// QEMU's arguments for the card, which is the guest's `index`th, on a backend `cable{index}`.
    pub(super) fn device(&self, index: usize) -> String {
        let model = match self.model {
            Model::Virtio => "virtio-net-pci",
            Model::VirtioIommu => "virtio-net-pci,iommu_platform=on,disable-legacy=on",
            other => other.driver(),
        };
        let mut device = format!("{model},id={},mac={},romfile=", self.name, mac(index));
        if self.model.is_virtio() {
            device += ",speed=1000,duplex=full";
            if self.queues > 1 {
                device += &format!(",mq=on,vectors={}", 2 * self.queues + 2);
            }
        }
        // On one bus, the virtual functions of several igb would collide.
        format!(
            "-device pcie-root-port,id=slot{index},chassis={},hotplug=off \
             -device {device},bus=slot{index},netdev=cable{index}",
            index + 1
        )
    }

    /// QEMU's arguments for a backend that is a new interface `cable{index}`.
    pub(super) fn tap(&self, index: usize) -> String {
        let header = if self.offloads { "on" } else { "off" };
        let mut tap = format!(
            "-netdev tap,id=cable{index},ifname=cable{index},script=no,downscript=no,\
             vnet_hdr={header}"
        );
        if self.model.is_virtio() && self.queues > 1 {
            tap += &format!(",queues={}", self.queues);
        }
        tap
    }

    /// The guest's commands that name the card and bring it up.
    pub(super) fn setup(&self, index: usize) -> String {
        let Self { name, mtu, queues, queues_in_use, .. } = self;
        let mut script = format!(
            "cd /sys/class/net
             for found in eth*; do
                 read -r mac <$found/address
                 [ $mac != {} ] || ip link set dev $found name {name} mtu {mtu}
             done\n",
            mac(index)
        );
        if self.model == Model::Igb || *queues > 1 {
            script += &format!("ethtool --set-channels {name} combined {queues_in_use}\n");
        }
        script + &format!("ip link set dev {name} up")
    }
}

fn mac(index: usize) -> String {
    format!("52:54:00:00:00:{:02x}", index + 1)
}

#[derive(Debug)]
pub(super) struct Cable {
    pub nic: Nic,
    pub far: FarEnd,
}

#[derive(Debug)]
pub(super) enum FarEnd {
    Tap { namespace: Namespace, interface: String },
    Nic(Nic),
}

impl Cable {
    pub fn nics(&self) -> impl Iterator<Item = &Nic> {
        let second = match &self.far {
            FarEnd::Nic(nic) => Some(nic),
            FarEnd::Tap { .. } => None,
        };
        std::iter::once(&self.nic).chain(second)
    }
}
