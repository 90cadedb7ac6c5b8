//! The Map-Server under virtual time, with the test playing each node.

mod changes;
mod flows;
mod keys;
mod lab;
mod security;
mod sessions;
mod subscriptions;
