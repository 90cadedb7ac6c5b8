//! The optional fields of a LISP header: nonce, map-versions and locator-status bits
//! (RFC 9300 section 5.3). LISP-GPE has less room for them, and is left without.

use crate::tunnel::HEADER_LEN;

const NONCE: u8 = 0x80;
const STATUS: u8 = 0x40;
const ECHO: u8 = 0x20;
const VERSIONS: u8 = 0x10;
const INSTANCE: u8 = 0x08;
const NEXT_PROTOCOL: u8 = 0x04;

const FIELD_MASK: u32 = 0xff_ffff;
const VERSION_BITS: u32 = 12;
const VERSION_MASK: u16 = (1 << VERSION_BITS) - 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hints {
    /// With whether it is to be echoed. It takes the place of `versions`.
    pub nonce: Option<(u32, bool)>,
    /// The source's, then the destination's.
    pub versions: Option<(u16, u16)>,
    pub status_bits: Option<u32>,
}

impl Hints {
    pub fn parse(&[flags, high, middle, low, last @ ..]: &[u8; HEADER_LEN]) -> Self {
        let has = |bit: u8| flags & (bit | NEXT_PROTOCOL) == bit;
        let field = u32::from_be_bytes([0, high, middle, low]);
        let versions = ((field >> VERSION_BITS) as u16, field as u16 & VERSION_MASK);
        Self {
            nonce: has(NONCE).then_some((field, has(ECHO))),
            versions: (has(VERSIONS) && !has(NONCE)).then_some(versions),
            status_bits: has(STATUS).then(|| u32::from_be_bytes(last) & status_mask(has(INSTANCE))),
        }
    }

    /// The bits to add to a header that has no hints.
    pub fn bits(&self, has_instance: bool) -> [u8; HEADER_LEN] {
        let version = |version: u16| u32::from(version & VERSION_MASK);
        let (flags, field) = match (self.nonce, self.versions) {
            (Some((nonce, echo)), _) => {
                (if echo { NONCE | ECHO } else { NONCE }, nonce & FIELD_MASK)
            }
            (None, Some((from, to))) => (VERSIONS, version(from) << VERSION_BITS | version(to)),
            (None, None) => (0, 0),
        };
        let flags = flags | self.status_bits.map_or(0, |_| STATUS);
        let status = self.status_bits.unwrap_or(0) & status_mask(has_instance);
        (u64::from(flags) << 56 | u64::from(field) << 32 | u64::from(status)).to_be_bytes()
    }
}

fn status_mask(has_instance: bool) -> u32 {
    if has_instance { 0xff } else { u32::MAX }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_layouts_of_rfc_9300_are_read_and_written() {
        let none = Hints::default();
        let echo = Hints { nonce: Some((0x12_3456, true)), status_bits: Some(0x105), ..none };
        let versions = Hints { versions: Some((0x123, 0xabc)), status_bits: Some(5), ..none };
        assert_eq!(echo.bits(false), [0xe0, 0x12, 0x34, 0x56, 0, 0, 1, 5]);
        assert_eq!(echo.bits(true), [0xe0, 0x12, 0x34, 0x56, 0, 0, 0, 5]);
        assert_eq!(versions.bits(true), [0x50, 0x12, 0x3a, 0xbc, 0, 0, 0, 5]);
        assert_eq!(Hints::parse(&[0xe0, 0x12, 0x34, 0x56, 0, 0, 1, 5]), echo);
        assert_eq!(Hints::parse(&[0x58, 0x12, 0x3a, 0xbc, 0, 0, 100, 5]), versions);
        // With both N and V, it is a nonce; E alone means nothing; GPE has its own layout.
        assert_eq!(
            Hints::parse(&[0x90, 0, 0, 7, 0, 0, 0, 0]),
            Hints { nonce: Some((7, false)), ..none }
        );
        assert_eq!(Hints::parse(&[0x20, 0, 0, 7, 0, 0, 0, 0]), none);
        assert_eq!(Hints::parse(&[0x8c, 0, 0, 1, 0, 0, 100, 0]), none);
    }
}
