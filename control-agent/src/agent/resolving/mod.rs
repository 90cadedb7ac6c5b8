//! From a miss to a mapping in the forwarder. Start at `lookups`.
//!
//! 1. `lookups` turns a miss into a request. That waits in `requests`, takes its turn in `fair_queue`,
//!    and goes to one of the `resolvers`.
//! 2. `answers` decides which records of the reply are believed.
//! 3. `lifetime` puts them into the `cache`, refreshes them and removes them.
//!
//! `paths`, `subscriptions`, `flood_lists` and `subnets` add to this where they are in use.

pub mod answers;
pub mod cache;
mod fair_queue;
pub mod flood_lists;
pub mod latency;
mod lifetime;
mod lookups;
pub mod paths;
pub mod requests;
pub mod resolvers;
pub mod subnets;
pub mod subscriptions;
