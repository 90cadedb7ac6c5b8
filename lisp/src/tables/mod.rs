//! Tables and rate limits. None of them reads a clock.

mod prefix_index;
mod rate;
mod timed;

pub use prefix_index::PrefixIndex;
pub use rate::{TokenBucket, TokenBuckets};
pub use timed::Timed;
