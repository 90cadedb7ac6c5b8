//! The Map-Server under virtual time, with the test playing each node.

mod changes;
mod flows;
mod keys;
mod lab;
#[path = "../../../tests/support/recordings.rs"]
mod recordings;
mod security;
mod sessions;
mod subscriptions;
