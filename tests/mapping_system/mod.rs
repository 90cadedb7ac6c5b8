//! The agent and its servers.
