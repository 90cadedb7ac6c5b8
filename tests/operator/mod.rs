//! Watching, debugging and installing a node.
