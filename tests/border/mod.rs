//! Borders, paths and multicast.
