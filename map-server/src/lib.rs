//! A small LISP Map-Server and Map-Resolver.
