//! How long lookups take.

use std::time::Duration;

use xtr_model::views::Latencies;

const BOUNDS_MICROSECONDS: [u64; 14] = [
    100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000,
    2_500_000, 10_000_000,
];

pub fn empty() -> Latencies {
    Latencies { buckets: BOUNDS_MICROSECONDS.map(|bound| (bound, 0)).into(), ..Default::default() }
}

pub fn record(histogram: &mut Latencies, took: Duration) {
    let took = u64::try_from(took.as_micros()).unwrap_or(u64::MAX);
    histogram.count += 1;
    histogram.sum_microseconds = histogram.sum_microseconds.saturating_add(took);
    for (_, count) in histogram.buckets.iter_mut().filter(|(bound, _)| took <= *bound) {
        *count += 1;
    }
}
