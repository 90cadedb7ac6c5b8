//! Seeded properties of what reads outside text: nothing panics, and what is accepted reads back.

mod channel;
mod config;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

fn seeded(cases: u32) -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(4789);
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

/// Places, each with a number of bytes to take out and the bytes to put in.
type Splices = Vec<(Index, usize, Vec<u8>)>;

fn splices() -> impl Strategy<Value = Splices> {
    let byte = prop_oneof![any::<u8>(), prop::sample::select(&b"\"'[]{}=,.:/-\\#\n\r\0 09af"[..])];
    vec((any::<Index>(), 0..4usize, vec(byte, 0..4)), 1..4)
}

fn spliced(text: &str, splices: Splices) -> Vec<u8> {
    let mut bytes = text.as_bytes().to_vec();
    for (place, removed, added) in splices {
        let start = place.index(bytes.len() + 1);
        bytes.splice(start..bytes.len().min(start + removed), added);
    }
    bytes
}
