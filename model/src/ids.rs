//! Numbers that name instances and groups.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A LISP instance ID. The control plane carries all 32 bits, and 0 is valid.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Iid(pub u32);

/// The 24-bit instance number in a tunnel header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub struct Vni(u32);

/// A group tag. 0 means untagged.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Sgt(pub u16);

impl Vni {
    pub const MAX: u32 = 0x00ff_ffff;

    pub fn get(self) -> u32 {
        self.0
    }
}

impl TryFrom<u32> for Vni {
    type Error = String;

    fn try_from(number: u32) -> Result<Self, String> {
        if number > Self::MAX {
            return Err(format!(
                "VNI {number} does not fit in 24 bits; the largest is {}",
                Self::MAX
            ));
        }
        Ok(Self(number))
    }
}

impl From<Vni> for u32 {
    fn from(vni: Vni) -> Self {
        vni.0
    }
}

macro_rules! display_as_number {
    ($($name:ty),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(out)
            }
        }
    )*};
}
display_as_number!(Iid, Vni, Sgt);
