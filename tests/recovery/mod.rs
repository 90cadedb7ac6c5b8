//! Restarts, reloads and links that change.
