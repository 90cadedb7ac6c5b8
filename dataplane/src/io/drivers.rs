//! What the common NIC drivers can do, from their source. Sizes are for pages of 4 KiB.
//!
//! A driver may accept a zero-copy socket whose buffers it cannot fill properly, and then cut or
//! lose long frames in silence. So zero-copy is tried only within what is known to work.

use xtr_model::config::ZeroCopyChoice;

use super::kernel::KernelVersion;
use super::umem::{CHUNK, MAX_PLAIN_MTU, largest_mtu};

/// Intel's slower NICs round a buffer down to whole KiB, which leaves 2 KiB of ours.
const IN_TWO_KIB: u32 = 2000;
/// i40e and ice chain at most five buffers, of 1,920 bytes each, and count two tags and the FCS.
const IN_FIVE_BUFFERS: u32 = 5 * 1920 - 26;
/// mlx5 receives fastest into a chunk whose size is a power of two.
const SMALL_CHUNK: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Driver {
    /// As `ethtool -i` gives it.
    pub name: &'static str,
    /// The first kernel in which it has native XDP.
    pub native_since: Option<KernelVersion>,
    /// The largest MTU in native mode, without multi-buffer XDP.
    pub native_mtu: u32,
    pub multi_buffer_since: Option<KernelVersion>,
    pub zero_copy_since: Option<KernelVersion>,
    /// The largest MTU at which zero-copy carries whole frames.
    pub zero_copy_mtu: u32,
}

const fn since(major: u32, minor: u32) -> Option<KernelVersion> {
    Some(KernelVersion { major, minor })
}

const fn native(name: &'static str, native_since: Option<KernelVersion>, mtu: u32) -> Driver {
    Driver {
        name,
        native_since,
        native_mtu: mtu,
        multi_buffer_since: None,
        zero_copy_since: None,
        zero_copy_mtu: 0,
    }
}

const DRIVERS: [Driver; 16] = [
    native("bnxt_en", since(4, 11), 3502).multi_buffer(5, 19),
    native("e1000", None, 0),
    native("e1000e", None, 0),
    native("ena", since(5, 6), 3498),
    native("hv_netvsc", since(5, 6), 3506),
    native("i40e", since(4, 13), 3046).multi_buffer(6, 4).zero_copy(4, 20, IN_FIVE_BUFFERS),
    native("ice", since(5, 5), 3046).multi_buffer(6, 3).zero_copy(5, 5, IN_FIVE_BUFFERS),
    native("igb", since(5, 10), 3046).zero_copy(6, 14, IN_TWO_KIB),
    native("igc", since(5, 13), 1500).zero_copy(5, 14, IN_TWO_KIB),
    native("ixgbe", since(4, 12), 3050).zero_copy(4, 20, IN_TWO_KIB),
    native("mlx5_core", since(4, 9), 3498).multi_buffer(6, 4).zero_copy(5, 3, MAX_PLAIN_MTU),
    native("r8169", None, 0),
    native("tg3", None, 0),
    native("veth", since(4, 19), 3506).multi_buffer(5, 18),
    native("virtio_net", since(4, 10), 3506).multi_buffer(6, 3).zero_copy(6, 13, MAX_PLAIN_MTU),
    native("vmxnet3", since(6, 6), 3494),
];

impl Driver {
    pub fn named(name: &str) -> Option<Self> {
        DRIVERS.into_iter().find(|driver| driver.name == name)
    }

    const fn multi_buffer(self, major: u32, minor: u32) -> Self {
        Self { multi_buffer_since: since(major, minor), ..self }
    }

    const fn zero_copy(self, major: u32, minor: u32, zero_copy_mtu: u32) -> Self {
        Self { zero_copy_since: since(major, minor), zero_copy_mtu, ..self }
    }

    /// Why it will refuse native XDP at this MTU, if it is known to. A vendor's kernel may have more
    /// than its version says, so this explains a refusal and never prevents an attempt.
    pub fn why_not_native(
        self,
        mtu: u32,
        kernel: KernelVersion,
        has_multi_buffer: bool,
    ) -> Option<String> {
        let Self { name, native_mtu, .. } = self;
        match self.native_since {
            None => Some(format!("{name} has no native XDP")),
            Some(since) if kernel < since => {
                Some(format!("{name} has native XDP from Linux {since}"))
            }
            _ if has_multi_buffer && self.multi_buffer_since.is_some_and(|it| it <= kernel) => None,
            _ => {
                (mtu > native_mtu).then(|| format!("{name} has native XDP up to MTU {native_mtu}"))
            }
        }
    }
}

/// Why a driver that accepts a native program must not be given one.
pub fn why_never_native(driver: &str) -> Option<&'static str> {
    (driver == "hv_netvsc").then_some(
        "hv_netvsc hands a native program to its virtual function, out of AF_XDP's reach",
    )
}

/// What to ask of the kernel for one device's sockets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SocketPlan {
    /// How much of each buffer the kernel is told of.
    pub chunk: usize,
    pub multi_buffer: bool,
    /// Why zero-copy is not even tried.
    pub why_copy: Option<String>,
}

/// What decides a [`SocketPlan`].
#[derive(Clone, Copy, Debug)]
pub struct Nic<'a> {
    pub driver: &'a str,
    pub is_virtual: bool,
    pub mtu: u32,
    /// Whether the kernel's AF_XDP takes frames of several buffers.
    pub has_multi_buffer: bool,
}

impl Nic<'_> {
    /// For native mode.
    pub fn plan(self, choice: ZeroCopyChoice) -> SocketPlan {
        let why_copy = self.why_copy(choice);
        let is_small = self.driver == "mlx5_core" && self.mtu <= largest_mtu(SMALL_CHUNK);
        SocketPlan {
            chunk: if is_small && why_copy.is_none() { SMALL_CHUNK } else { CHUNK },
            multi_buffer: self.has_multi_buffer && self.mtu > MAX_PLAIN_MTU,
            why_copy,
        }
    }

    fn why_copy(self, choice: ZeroCopyChoice) -> Option<String> {
        let name = self.driver;
        let limit = match Driver::named(name) {
            _ if choice == ZeroCopyChoice::Never => return Some("zero-copy = false".to_owned()),
            Some(Driver { zero_copy_since: Some(_), zero_copy_mtu, .. }) => zero_copy_mtu,
            None if !self.is_virtual && choice == ZeroCopyChoice::Always => IN_TWO_KIB,
            None if !self.is_virtual => {
                return Some(format!("xtr does not know {name}; zero-copy = true tries it anyway"));
            }
            _ => return Some(format!("{name} has no zero-copy")),
        };
        if self.mtu > MAX_PLAIN_MTU && !self.has_multi_buffer && self.mtu <= limit {
            return Some(format!("zero-copy above MTU {MAX_PLAIN_MTU} needs Linux 6.6"));
        }
        (self.mtu > limit)
            .then(|| format!("{name} carries whole frames in zero-copy up to MTU {limit}"))
    }

    /// Why a driver that was offered zero-copy did not take it.
    pub fn why_refused(self, kernel: KernelVersion) -> String {
        let name = self.driver;
        match Driver::named(name).and_then(|driver| driver.zero_copy_since) {
            Some(since) if kernel < since => format!("{name} has zero-copy from Linux {since}"),
            _ if name == "virtio_net" => {
                "virtio_net refused zero-copy, which needs iommu_platform=on in the hypervisor"
                    .into()
            }
            _ => format!("{name} refused zero-copy"),
        }
    }

    /// In native mode, the longest frame to accept from a driver that presents the pieces of a
    /// longer one as frames. It is short of a full buffer, which is how a piece is known.
    pub fn longest_frame(self, zero_copy: bool) -> Option<u32> {
        let limit = match Driver::named(self.driver) {
            Some(driver) if !matches!(driver.name, "igb" | "igc") => return None,
            _ if zero_copy => IN_TWO_KIB,
            driver => driver?.native_mtu,
        };
        Some(self.mtu.min(limit) + 22)
    }
}

#[cfg(test)]
mod tests {
    use ZeroCopyChoice::{Always, Auto, Never};

    use super::*;
    use crate::pipeline::HEADROOM;

    fn nic(driver: &str, mtu: u32) -> Nic<'_> {
        Nic { driver, is_virtual: false, mtu, has_multi_buffer: true }
    }

    /// The longest frame that each driver's source lets through, in sockets of this plan.
    fn carried(driver: &str, plan: &SocketPlan) -> usize {
        let tailroom = if plan.multi_buffer { 320 } else { 0 };
        let buffer = (plan.chunk - HEADROOM - tailroom) / 128 * 128;
        match driver {
            "igb" | "igc" | "ixgbe" => buffer / 1024 * 1024 - 4,
            "i40e" | "ice" if plan.multi_buffer => 5 * buffer - 4,
            _ => buffer,
        }
    }

    #[test]
    fn wherever_zero_copy_is_tried_a_whole_frame_with_two_tags_fits() {
        let mut tried = 0;
        for (driver, mtu) in DRIVERS.iter().flat_map(|it| (68..=9710).map(|mtu| (it.name, mtu))) {
            let plan = nic(driver, mtu).plan(Auto);
            if plan.why_copy.is_none() {
                tried += 1;
                assert!(mtu as usize + 22 <= carried(driver, &plan), "{driver} at MTU {mtu}");
            }
        }
        assert!(tried > 20_000);
    }

    #[test]
    fn the_usual_mtus_get_zero_copy() {
        for (driver, mtu) in [("igb", 1600), ("ixgbe", 2000), ("ice", 9216), ("mlx5_core", 1600)] {
            assert_eq!(nic(driver, mtu).plan(Auto).why_copy, None, "{driver}");
        }
        assert_eq!(nic("mlx5_core", 1600).plan(Auto).chunk, 2048);
    }

    #[test]
    fn copy_mode_has_a_reason() {
        let old_kernel = Nic { has_multi_buffer: false, ..nic("ice", 9000) };
        for (nic, choice, why) in [
            (nic("igb", 2001), Always, "up to MTU 2000"),
            (nic("igb", 1500), Never, "zero-copy = false"),
            (nic("ena", 1500), Always, "ena has no zero-copy"),
            (nic("gve", 1500), Auto, "does not know gve"),
            (Nic { is_virtual: true, ..nic("tun", 1500) }, Always, "tun has no zero-copy"),
            (old_kernel, Auto, "needs Linux 6.6"),
        ] {
            let plan = nic.plan(choice);
            assert!(plan.why_copy.as_ref().is_some_and(|it| it.contains(why)), "{plan:?}");
        }
        assert_eq!(nic("gve", 1500).plan(Always).why_copy, None);
    }

    #[test]
    fn a_full_buffer_is_never_a_frame_on_drivers_that_split() {
        assert_eq!(nic("igb", 1600).longest_frame(true), Some(1622));
        assert_eq!(nic("igb", 3000).longest_frame(true), Some(2022));
        assert_eq!(nic("igb", 3046).longest_frame(false), Some(3068));
        assert_eq!(nic("gve", 1500).longest_frame(true), Some(1522));
        assert_eq!(nic("gve", 1500).longest_frame(false), None);
        assert_eq!(nic("ice", 9000).longest_frame(true), None);
    }

    #[test]
    fn a_refusal_of_native_mode_is_explained() {
        let why = |name, mtu, minor, has_multi_buffer| {
            let kernel = KernelVersion { major: 6, minor };
            Driver::named(name).unwrap().why_not_native(mtu, kernel, has_multi_buffer)
        };
        assert_eq!(why("igc", 1550, 12, true).unwrap(), "igc has native XDP up to MTU 1500");
        assert_eq!(why("ixgbe", 3051, 12, true).unwrap(), "ixgbe has native XDP up to MTU 3050");
        assert_eq!(
            why("vmxnet3", 1500, 1, false).unwrap(),
            "vmxnet3 has native XDP from Linux 6.6"
        );
        assert!(why("ice", 9000, 5, false).is_some());
        assert_eq!((why("ice", 9000, 12, true), why("ixgbe", 3050, 1, false)), (None, None));
    }
}
