//! The Internet checksum (RFC 1071).
//!
//! Sums are of native-endian words, which gives the same bytes on any machine with no swapping.
//! Store a result with `to_ne_bytes`.

/// Adds up `bytes`, which must start at an even offset of the checksummed data.
#[inline]
pub fn sum(bytes: &[u8]) -> u64 {
    // 32-bit words in a 64-bit total need no carries, so the loop vectorises.
    let (words, rest) = bytes.as_chunks::<4>();
    let total: u64 = words.iter().map(|word| u64::from(u32::from_ne_bytes(*word))).sum();
    let tail = match *rest {
        [a] => [a, 0, 0, 0],
        [a, b] => [a, b, 0, 0],
        [a, b, c] => [a, b, c, 0],
        _ => [0; 4],
    };
    total + u64::from(u32::from_ne_bytes(tail))
}

/// The contribution of a big-endian 16-bit field with this value.
#[inline(always)]
pub fn word(value: u16) -> u64 {
    value.to_be().into()
}

/// Reduces a sum to 16 bits, without the final complement.
#[inline(always)]
pub fn fold(sum: u64) -> u16 {
    // Adding a number to its own rotation leaves the end-around-carry sum in the upper half.
    let half = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
}

/// The checksum field for data that adds up to `sum`.
#[inline(always)]
pub fn finish(sum: u64) -> [u8; 2] {
    (!fold(sum)).to_ne_bytes()
}

/// As [`finish`], for UDP, where zero would mean "no checksum".
#[inline(always)]
pub fn finish_nonzero(sum: u64) -> [u8; 2] {
    match finish(sum) {
        [0, 0] => [0xff, 0xff],
        field => field,
    }
}

/// Whether data that includes its checksum field is intact.
#[inline]
pub fn verifies(sum: u64) -> bool {
    fold(sum) == 0xffff
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_etherparse_at_every_length() {
        let data: Vec<u8> = (0..300u32).map(|n| (n * 151 + 200) as u8).collect();
        for len in 0..data.len() {
            let theirs = etherparse::checksum::Sum16BitWords::new().add_slice(&data[..len]);
            assert_eq!(finish(sum(&data[..len])), theirs.ones_complement().to_ne_bytes(), "{len}");
        }
    }
}
