//! Packet headers and LISP messages: parsing and emitting, with no I/O.
#![forbid(unsafe_code)]

pub mod arp;
pub mod checksum;
pub mod control;
pub mod dhcp;
pub mod dhcp6;
pub mod ethernet;
pub mod hints;
pub mod icmp;
pub mod ip;
mod mac;
pub mod membership;
pub mod ndp;
pub mod peer;
pub mod tcp;
pub mod tunnel;
pub mod udp;

pub use mac::{InvalidMac, MacAddr};

/// A header with a fixed layout, read and written where it lies.
pub trait Header:
    zerocopy::FromBytes + zerocopy::IntoBytes + zerocopy::KnownLayout + zerocopy::Immutable + Sized
{
    const LEN: usize = size_of::<Self>();

    /// The header at the front of `bytes` and what follows it, unless `bytes` is too short.
    #[inline(always)]
    fn split(bytes: &[u8]) -> Option<(&Self, &[u8])> {
        Self::ref_from_prefix(bytes).ok()
    }

    #[inline(always)]
    fn split_mut(bytes: &mut [u8]) -> Option<(&mut Self, &mut [u8])> {
        Self::mut_from_prefix(bytes).ok()
    }
}

impl<const N: usize> Header for [u8; N] {}

/// Declares a byte-aligned struct as a [`Header`].
macro_rules! header {
    ($(#[$meta:meta])* $vis:vis struct $name:ident { $($fields:tt)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::KnownLayout, zerocopy::Immutable)]
        #[repr(C)]
        $vis struct $name { $($fields)* }

        impl $crate::Header for $name {}
    };
}
pub(crate) use header;
