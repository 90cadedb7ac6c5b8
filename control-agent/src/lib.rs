//! The LISP agent: resolves and registers mappings for the forwarder.
